"""NIST's certified nonlinear regressions, each from both of its starts.

Pass the folder that holds the 27 `.dat` files of the Statistical Reference Datasets.
"""

import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp, pi

import sqnjax
from experiments import common

DIGITS = 4


def _rational(b: jax.Array, x: jax.Array) -> jax.Array:
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _enso(b: jax.Array, x: jax.Array) -> jax.Array:
    waves = (12, b[1], b[2]), b[3:6], b[6:]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / t) + s * jnp.sin(2 * pi * x / t) for t, c, s in waves
    )


def _gauss(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * exp(-b[1] * x) + sum(
        a * exp(-(((x - m) / s) ** 2)) for a, m, s in (b[2:5], b[5:])
    )


# By the start of the file's name.
MODELS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    residuals: Callable[[jax.Array, Any], jax.Array]
    loss: Callable[[jax.Array, Any], jax.Array]
    data: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray


def read(file: Path) -> Regression:
    text = file.read_text()
    table = np.loadtxt(re.findall(r"^ +b\d+ = (.*)", text, re.MULTILINE))
    columns = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    x, y = np.squeeze(columns[:, 1:]), np.log(columns[:, 0]) if "log[y]" in text else columns[:, 0]
    (model,) = [model for name, model in MODELS.items() if file.stem.startswith(name)]

    def residuals(b: jax.Array, data: Any) -> jax.Array:
        return model(b, data[0]) - data[1]

    def loss(b: jax.Array, data: Any) -> jax.Array:
        return jnp.mean(residuals(b, data) ** 2)

    return Regression(residuals, loss, (x, y), table[:, :2].T, table[:, 2])


def ours(problem: Regression, start: np.ndarray) -> tuple[np.ndarray, bool]:
    fit = sqnjax.minimize(problem.loss, start, problem.data)
    return np.asarray(fit.params), fit.status == sqnjax.Status.CONVERGED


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
    "SciPy's BFGS, `gtol=0`": scipy_bfgs,
    "SciPy's `least_squares`, tolerances of 1e-15": scipy_least_squares,
}


def main(folder: str) -> None:
    common.use_float64()
    warnings.simplefilter("ignore", RuntimeWarning)
    problems = {file.stem: read(file) for file in sorted(Path(folder).glob("*.dat"))}
    rows = []
    for label, solve in SOLVERS.items():
        right, claimed = {}, {}
        for name, problem in problems.items():
            for number, start in enumerate(problem.starts, 1):
                fit = f"{name} from start {number}"
                found, claimed[fit] = solve(problem, start)
                right[fit] = np.allclose(found, problem.certified, rtol=10**-DIGITS, atol=0)
        rows.append(
            {
                "Solver": label,
                "Right to four digits": f"{sum(right.values())} of {len(right)}",
                "Of those, called a success": sum(right[fit] and claimed[fit] for fit in right),
                "Missed": ", ".join(
                    fit + " (called a success)" * bool(claimed[fit])
                    for fit in right
                    if not right[fit]
                ),
            }
        )
    common.publish("nist", rows, with_machine=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
