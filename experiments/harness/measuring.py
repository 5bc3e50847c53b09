"""Set-up, timing and tuning that the benchmarks share."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

from experiments.harness.records import ROOT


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


def best_power(badness: Callable[[int], float]) -> int:
    """The best of −1, 0 and 1, on a grid that is extended until the best is inside it."""
    powers = [-1, 0, 1]
    while (best := min(powers, key=badness)) in (powers[0], powers[-1]) and len(powers) < 16:
        powers = [best - 1, *powers] if best == powers[0] else [*powers, best + 1]
    return best
