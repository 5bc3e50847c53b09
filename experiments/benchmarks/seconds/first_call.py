"""Seconds for the first fit of a small table in a new process, compilation included."""

import json
import sys
import time
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

import sqnjax
from experiments.harness.measuring import in_new_process, use_float64
from experiments.harness.publishing import publish
from experiments.peers import glm
from experiments.problems import tables

TABLES, TURNS = ("NMES1988", "HMDA"), 5


def ours(loss: Any, start: np.ndarray, data: Any) -> Any:
    return sqnjax.minimize(loss, start, data).params


def scipy_bfgs(loss: Any, start: np.ndarray, data: Any) -> Any:
    both, data = jax.jit(jax.value_and_grad(loss)), jax.device_put(data)
    return scipy.optimize.minimize(both, start, (data,), jac=True, options={"gtol": 1e-7}).x


def optimistix_bfgs(loss: Any, start: np.ndarray, data: Any) -> Any:
    solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)
    return optimistix.minimise(loss, solver, start, data, max_steps=10_000, throw=False).value


SOLVERS = {"`minimize`": ours, "SciPy's BFGS": scipy_bfgs, "Optimistix's BFGS": optimistix_bfgs}


def measure(name: str, solver: str) -> list[float]:
    """The seconds of the first call and of a second, and the relative gap."""
    loss, data = tables.load(name)
    jax.devices()  # every solver would pay for starting the backend
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        found = np.asarray(SOLVERS[solver](loss, np.zeros(data[0].shape[1]), data))
        seconds.append(time.perf_counter() - began)
    best = float(loss(glm.reference(loss, data), data))
    return [*seconds, (float(loss(found, data)) - best) / abs(best)]


def main() -> None:
    rows = []
    for name in TABLES:
        turns = [
            [in_new_process(__spec__.name, name, solver) for solver in SOLVERS]
            for _ in range(TURNS)
        ]
        medians = np.median(turns, axis=0)
        for solver, (first, second, gap) in zip(SOLVERS, medians, strict=True):
            rows.append(
                {
                    "Table": name,
                    "Solver": solver,
                    "First call, s": f"{first:.2f}",
                    "Over ours": f"{first / medians[0, 0]:.2f}×",
                    "Second call, s": f"{second:.3f}",
                    "Relative gap": f"{max(gap, 1e-16):.0e}",
                }
            )
    publish("first_call", rows)


if __name__ == "__main__":
    use_float64()
    if sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        main()
