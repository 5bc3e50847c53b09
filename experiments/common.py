"""Set-up, timing and output that the experiments share."""

import json
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from sqnjax.paper._machine import describe_machine

ROOT = Path(__file__).parent.parent
RESULTS, DOCS = ROOT / "experiments" / "results", ROOT / "docs"


def use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def peak_megabytes() -> int:
    unit = 1 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit // 10**6


def in_new_process(module: str, *arguments: Any) -> Any:
    """Runs a module that prints JSON, so that it has its own caches and peak memory."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def markdown(rows: list[dict[str, Any]]) -> str:
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(name: str, rows: list[dict[str, Any]], *, with_machine: bool = True) -> None:
    """Prints a table, and writes it into the manual between `<!-- name -->` and `<!-- end -->`."""
    text = markdown(rows)
    if with_machine:
        machine = describe_machine()
        hardware, versions = machine["hardware"], machine["versions"]
        text += (
            f"\n{hardware['processor']}, {hardware['cores']} cores; jax {versions['jax']}, "
            f"optax {versions['optax']}, SciPy {versions['scipy']}.\n"
        )
    print(text)
    marker = f"<!-- {name} -->\n"
    (page,) = [page for page in DOCS.glob("*.md") if marker in page.read_text("utf-8")]
    before, _, rest = page.read_text("utf-8").partition(marker)
    page.write_text(f"{before}{marker}\n{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


def save_plot(name: str, figure: Figure) -> None:
    figure.savefig(DOCS / "plots" / f"{name}.png", dpi=110)
