"""5,000 small curve fits under `jit(vmap(minimize))`, against SciPy and Optimistix."""

import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import sqnjax
from experiments.harness.measuring import in_new_process, seconds_of, use_float64
from experiments.harness.publishing import publish

FITS, TURNS = 5000, 3
TIMES, START = np.linspace(0, 10, 50), np.array([1.0, 5.0, 1.0, 0.0])


def peak(xp: Any, t: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + floor


def residuals(p: jax.Array, data: Any) -> jax.Array:
    return peak(jnp, data[0], *p) - data[1]


def curves() -> np.ndarray:
    random = np.random.default_rng(0)
    truths = random.uniform([1, 4, 0.7, -0.5], [3, 6, 1.5, 0.5], (FITS, 4))
    return peak(np, TIMES, *truths.T[..., None]) + 0.1 * random.normal(size=(FITS, len(TIMES)))


def ours(loss: Any) -> Any:
    def fit(y: jax.Array) -> Any:
        found = sqnjax.minimize(loss, START, (TIMES, y))
        return found.params, found.status == sqnjax.Status.CONVERGED

    return jax.jit(jax.vmap(fit))


def with_optimistix(y: jax.Array) -> Any:
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    found = optimistix.least_squares(residuals, solver, jnp.array(START), (TIMES, y), throw=False)
    return found.value, found.result == optimistix.RESULTS.successful


def with_scipy(ys: np.ndarray) -> Any:
    found = [scipy.optimize.curve_fit(lambda *a: peak(np, *a), TIMES, y, START)[0] for y in ys]
    return np.array(found), np.ones(len(ys), bool)  # it raises if it fails


SOLVERS = {
    "a loop over SciPy's `curve_fit`": with_scipy,
    "`minimize` with `mean_squares`": ours(sqnjax.mean_squares(residuals)),
    "`minimize` with a plain loss": ours(lambda p, data: jnp.mean(residuals(p, data) ** 2)),
    "Optimistix's Levenberg-Marquardt": jax.jit(jax.vmap(with_optimistix)),
}


def measure(name: str) -> dict[str, Any]:
    ys = curves()
    jax.devices()  # every solver would pay for starting the backend
    first, *later = (seconds_of(lambda: SOLVERS[name](ys)) for _ in range(1 + TURNS))
    params, claimed = map(np.asarray, SOLVERS[name](ys))
    losses = np.mean((peak(np, TIMES, *params.T[..., None]) - ys) ** 2, axis=1)
    return {"first": first, "later": min(later), "losses": [*losses], "claimed": int(claimed.sum())}


def main() -> None:
    found = {name: in_new_process(__spec__.name, name) for name in SOLVERS}
    least, loop = np.min([each["losses"] for each in found.values()], 0), next(iter(found.values()))
    rows = [
        {
            "Solver": name,
            "First call, s": f"{each['first']:.2f}",
            "Compiled, s": f"{each['later']:.3f}",
            "Speed-up over the loop": f"{loop['later'] / each['later']:.1f}×",
            "Called a success": each["claimed"],
            "At the least loss, to 1e-6": int(np.sum(each["losses"] <= least * (1 + 1e-6))),
        }
        for name, each in found.items()
    ]
    publish("curve_fits", rows)


if __name__ == "__main__":
    use_float64()
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
