"""Set-up, timing and output that the experiments share."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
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


def seconds_of(solve: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(solve())
    return time.perf_counter() - began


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


def remembered(folder: str, name: str, measure: Callable[[], Any]) -> Any:
    """Keeps each finished measurement in results/, so that a long experiment can resume."""
    file = RESULTS / folder / f"{name}.json"
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        file.with_suffix(".tmp").write_text(json.dumps(measure()))
        file.with_suffix(".tmp").replace(file)
        print(name, file.read_text()[:80], flush=True)
    return json.loads(file.read_text())


def best_power(badness: Callable[[int], float]) -> int:
    """The best of −1, 0 and 1, on a grid that is extended until the best is inside it."""
    powers = [-1, 0, 1]
    while (best := min(powers, key=badness)) in (powers[0], powers[-1]) and len(powers) < 16:
        powers = [best - 1, *powers] if best == powers[0] else [*powers, best + 1]
    return best
