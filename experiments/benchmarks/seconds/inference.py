"""The seconds of clustered errors against statsmodels', and of a derivative against the fit's."""

import json
import sys
from typing import Any

import jax
import numpy as np
import statsmodels.api as sm

import sqnjax
from experiments.harness.measuring import in_new_process, peak_megabytes, seconds_of, use_float64
from experiments.harness.publishing import publish
from experiments.problems import tables

COLUMNS, TURNS = 10, 3


def first_and_best(call: Any) -> tuple[float, float]:
    return seconds_of(call), min(seconds_of(call) for _ in range(TURNS))


def clustered(rows: int) -> dict[str, str]:
    """A logistic regression with 100 rows a cluster. Both start from the fitted parameters."""
    random = np.random.default_rng(0)
    x, labels = random.normal(size=(rows, COLUMNS)), random.integers(rows // 100, size=rows)
    y = 1.0 * (x.sum(axis=1) / 3 > random.logistic(size=rows))
    w = np.asarray(sqnjax.minimize(tables.logit, np.zeros(COLUMNS), (x, y)).params)
    first, ours = first_and_best(
        lambda: sqnjax.standard_errors(tables.logit, w, (x, y), clusters=labels)
    )
    memory, model = peak_megabytes(), sm.Logit(y, x)

    def by_statsmodels() -> Any:
        inverse = np.linalg.inv(-model.hessian(w))
        return sm.stats.sandwich_covariance.cov_cluster(
            (model.score_obs(w), inverse), labels, False
        )

    theirs = first_and_best(by_statsmodels)[1]
    return {
        "Rows": f"{rows:,}",
        "Our first call, s": f"{first:.2f}",
        "Ours, s": f"{ours:.2f}",
        "statsmodels, s": f"{theirs:.2f}",
        "Speed-up": f"**{theirs / ours:.2f}×**",
        "Our peak MB": f"{memory:,}",
    }


def derivative(columns: int) -> dict[str, str]:
    """Of a logistic regression's parameters, by a ridge penalty for each."""
    random = np.random.default_rng(0)
    x = random.normal(size=(4000, columns))
    data = x, 1.0 * (x[:, :5].sum(axis=1) > random.logistic(size=len(x)))

    def outcome(ridge: jax.Array, data: Any) -> jax.Array:
        def loss(w: jax.Array, batch: Any) -> jax.Array:
            return tables.logit(w, batch) + ridge @ w**2

        return sqnjax.minimize(loss, np.zeros(columns), data).params.sum()

    arguments = jax.device_put((np.full(columns, 0.01), data))
    programs = jax.jit(outcome), jax.jit(jax.grad(outcome))
    fit, both = (first_and_best(lambda each=each: each(*arguments))[1] for each in programs)
    figures = {"The fit, s": f"{fit:.3g}", "With its gradient, s": f"{both:.3g}"}
    return {"Parameters": f"{columns:,}"} | figures | {"Ratio": f"**{both / fit:.2f}**"}


if __name__ == "__main__":
    use_float64()
    if sys.argv[1:]:
        print(json.dumps(clustered(int(sys.argv[1]))))
    else:
        publish("clustered", [in_new_process(__spec__.name, rows) for rows in (10**6, 10**7)])
        publish("derivative", [derivative(columns) for columns in (20, 1200)])
