"""Seconds to a relative gap of 1e-10 on large tables, against Newton solvers made for GLMs.

Each peer gets the loosest tolerance that reaches the gap, and the search for it is not charged.
`minimize` runs at its defaults, so it goes on to round-off and checks that. It is also timed to
the gap alone, by a callback.
"""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import glum
import numpy as np

import sqnjax
from experiments.harness.measuring import in_new_process, seconds_of, use_float64
from experiments.harness.publishing import publish
from experiments.peers import glm
from experiments.problems import tables, tasks

TABLES, GAP, TURNS = ("million_rows", "flights", "Fertility"), 1e-10, 5


def load(name: str) -> tuple[Any, tuple[np.ndarray, np.ndarray]]:
    if name != "million_rows":
        return tables.load(name)
    x, y = tasks.million_rows().train
    return tables.logit, (np.column_stack([np.ones(len(x)), x]), np.asarray(y, float))


def with_glum(loss: Any, data: Any, tolerance: float) -> np.ndarray:
    family = {tables.logit: "binomial", tables.poisson: "poisson"}[loss]
    model = glum.GeneralizedLinearRegressor(family=family, alpha=0, gradient_tol=tolerance)
    model.fit(data[0], data[1])
    return np.append(model.intercept_, model.coef_)


def measure(name: str) -> dict[str, str]:
    loss, (x, y) = load(name)

    def ours(**options: Any) -> Any:
        return sqnjax.minimize(loss, np.zeros(x.shape[1]), (x, y), **options).params

    first_call = seconds_of(ours)
    best = float(loss(glm.reference(loss, (x, y)), (x, y)))

    def arrives(solve: Callable[[], Any]) -> bool:
        return float(loss(solve(), (x, y))) - best <= GAP * abs(best)

    solvers = {"`minimize`": ours if arrives(ours) else None}
    solvers["Only to the gap"] = lambda: ours(callback=lambda f: f.loss - best <= GAP * abs(best))
    peers = {
        "scikit-learn": functools.partial(glm.scikit_learn, loss, (x, y)),
        "glum": functools.partial(with_glum, loss, (np.ascontiguousarray(x[:, 1:]), y)),
    }
    for label, peer in peers.items():
        tuned = (functools.partial(peer, 10.0**-power) for power in range(3, 13))
        solvers[label] = next(filter(arrives, tuned), None)
    turns = [[seconds_of(s) if s else np.inf for s in solvers.values()] for _ in range(TURNS)]
    medians = np.median(turns, axis=0)
    return {
        "Table": "{}, {:,} × {}".format(name, *x.shape),
        "Our first call": f"{first_call:.2f}",
        **{k: f"{s:.3g}" if s < np.inf else "never" for k, s in zip(solvers, medians, strict=True)},
        "Speed-up, compiled": f"**{min(medians[2:]) / medians[0]:.1f}×**",
        "Speed-up to the gap": f"{min(medians[2:]) / medians[1]:.1f}×",
        "Speed-up, first call": f"{min(medians[2:]) / first_call:.2f}×",
    }


if __name__ == "__main__":
    use_float64()
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        rows = [in_new_process(__spec__.name, name) for name in TABLES]
        publish("large_tables", rows)
