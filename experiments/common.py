"""Set-up, timing and output that the experiments share."""

import json
import math
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh
from matplotlib.figure import Figure

from sqnjax._timing import timed
from sqnjax.paper._machine import describe_machine

ROOT = Path(__file__).parent.parent
RESULTS, PLOTS = ROOT / "experiments" / "results", ROOT / "docs" / "plots"


def configure(devices: int = 1) -> Mesh | None:
    """Selects float64 and this many CPU devices. Returns their mesh, if there are several."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    return jax.make_mesh((devices,), ("runs",)) if devices > 1 else None


def best_time(compute: Callable[[], Any], *, patience: float = 1.5) -> tuple[Any, float, float]:
    """The value, the best seconds of the calls that fit in `patience`, and the compile seconds."""
    value, seconds, compile_seconds = timed(compute)
    best, spent = (seconds if seconds >= patience else math.inf), seconds
    while spent < patience:
        seconds = timed(compute).seconds
        best, spent = min(best, seconds), spent + seconds
    return value, best, compile_seconds


def peak_megabytes() -> int:
    unit = 1 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit // 10**6


def in_new_process(module: str, *arguments: Any) -> Any:
    """Runs a module that prints JSON, so that it has its own devices, caches and peak memory."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def markdown(rows: list[dict[str, Any]]) -> str:
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(name: str, rows: list[dict[str, Any]]) -> None:
    """Prints a table, and saves it with its machine where the docs include it."""
    machine = describe_machine()
    hardware, versions = machine["hardware"], machine["versions"]
    text = (
        f"{markdown(rows)}\n{hardware['processor']}, {hardware['cores']} cores; "
        f"jax {versions['jax']}, optax {versions['optax']}, SciPy {versions['scipy']}.\n"
    )
    print(text)
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")


def save_plot(name: str, figure: Figure) -> None:
    figure.savefig(PLOTS / f"{name}.png", dpi=110)
