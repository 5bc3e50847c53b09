"""Keeps each table in results/tables.json, and writes the manual's tables from there."""

import re
from typing import Any

from matplotlib.figure import Figure

from experiments.harness import records
from sqnjax.storage._provenance import describe_machine

DOCS = records.ROOT / "docs"
_TABLE = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def markdown(rows: list[dict[str, Any]]) -> str:
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(name: str, rows: list[dict[str, Any]], *, with_machine: bool = True) -> None:
    """The manual has it between `<!-- name -->` and `<!-- end -->`."""
    hardware, versions = (describe_machine()[each] for each in ("hardware", "versions"))
    cores = f"{hardware['cores']} core{'s' * (hardware['cores'] > 1)}"
    machine = (
        f"{hardware['processor']}, {cores}; jax {versions['jax']}, "
        f"optax {versions['optax']}, SciPy {versions['scipy']}. "
    )
    cells = [{heading: str(cell) for heading, cell in row.items()} for row in rows]
    table = {"machine": machine * with_machine, "rows": cells}
    records.write("tables", name, table, ", ".join(records.revisions_used))
    records.revisions_used.clear()
    print(markdown(rows))
    write_manual()


def with_tables(page: str) -> str:
    tables = records.read("tables")

    def table(found: re.Match[str]) -> str:
        if found[1] not in tables:
            return found[0]
        revision, value = tables[found[1]]["revision"], tables[found[1]]["value"]
        source = f"{value['machine']}Revision {revision}."
        return f"<!-- {found[1]} -->\n\n{markdown(value['rows'])}\n{source}\n\n<!-- end -->"

    return _TABLE.sub(table, page)


def write_manual() -> None:
    for page in DOCS.rglob("*.md"):
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")


def save_plot(name: str, figure: Figure) -> None:
    figure.savefig(DOCS / "plots" / f"{name}.png", dpi=110)
