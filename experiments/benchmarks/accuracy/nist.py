"""NIST's certified nonlinear regressions, each from both of its starts.

Pass the folder that holds the 27 `.dat` files of the Statistical Reference Datasets, or name it in
`NIST_FOLDER`.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from experiments.problems.nist import Regression, read

DIGITS = 4


def ours(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    fit = sqnjax.minimize(problem.loss, start, problem.data)
    return np.asarray(fit.params), fit.status == sqnjax.Status.CONVERGED


def ours_by_residuals(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    return ours(problem._replace(loss=sqnjax.mean_squares(problem.residuals)), start)


def has_certified_errors(problem: Regression) -> bool:
    loss = sqnjax.mean_squares(problem.residuals)
    fit = sqnjax.minimize(loss, problem.starts[1], problem.data)
    errors = sqnjax.standard_errors(loss, fit.params, problem.data, robust=False)
    return np.allclose(errors, problem.deviations, rtol=10**-DIGITS, atol=0)


def scipy_bfgs(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    both = jax.jit(jax.value_and_grad(problem.loss))
    options = {"gtol": 0, "maxiter": 20_000}
    found = scipy.optimize.minimize(both, start, (problem.data,), jac=True, options=options)
    return found.x, found.success


def scipy_least_squares(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    functions = jax.jit(problem.residuals), start, jax.jit(jax.jacfwd(problem.residuals))
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    found = scipy.optimize.least_squares(*functions, args=(problem.data,), max_nfev=20_000, **tight)
    return found.x, found.success


SOLVERS = {
    "`minimize`": ours,
    "`minimize` with `mean_squares`": ours_by_residuals,
    "SciPy's BFGS, `gtol=0`": scipy_bfgs,
    "SciPy's `least_squares`, tolerances of 1e-15": scipy_least_squares,
}


def main(folder: str = os.environ.get("NIST_FOLDER", "")) -> None:
    use_float64()
    warnings.simplefilter("ignore", RuntimeWarning)
    problems = {file.stem: read(file) for file in sorted(Path(folder).glob("*.dat"))}
    if not problems:
        sys.exit(__doc__)
    rows = []
    for label, solve in SOLVERS.items():
        right, claimed, seconds = {}, {}, np.zeros(2)
        for name, problem in problems.items():
            for number, start in enumerate(problem.starts, 1):
                fit = f"{name} from start {number}"
                for call in range(2):
                    began = time.perf_counter()
                    found, claimed[fit] = solve(problem, start)
                    seconds[call] += time.perf_counter() - began
                right[fit] = np.allclose(found, problem.certified, rtol=10**-DIGITS, atol=0)
        rows.append(
            {
                "Solver": label,
                "Right to four digits": f"{sum(right.values())} of {len(right)}",
                "Of those, called a success": sum(right[fit] and claimed[fit] for fit in right),
                "Seconds: first calls, and again": "{:.1f}, {:.1f}".format(*seconds),
                "Missed": ", ".join(
                    fit + " (called a success)" * bool(claimed[fit])
                    for fit in right
                    if not right[fit]
                ),
            }
        )
    publish("nist", rows)
    missed = [name for name, problem in problems.items() if not has_certified_errors(problem)]
    right = f"{len(problems) - len(missed)} of {len(problems)}"
    row = {"Certified deviations to four digits": right, "Missed": ", ".join(missed)}
    publish("nist_errors", [row], with_machine=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
