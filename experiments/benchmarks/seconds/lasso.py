"""The lasso and L1 logistic regression on raw tables, against skglm.

The strength is a third of the median slope at the fit with an intercept alone. skglm gets centred
columns, which it needs and which change only the intercept. Its tolerance starts at 1% of the
strength, and is tightened until it reaches a relative gap of 1e-9.
"""

import functools
import json
import sys
import warnings
from typing import Any

import numpy as np
import skglm

import sqnjax
from experiments.harness.measuring import in_new_process, seconds_of, use_float64
from experiments.harness.publishing import publish
from experiments.problems import tables

CASES = {
    "Boston": tables.squares,
    "ames": tables.squares,
    "HMDA": tables.logit,
    "credit_data": tables.logit,
    "Fertility": tables.squares,
    "flights": tables.logit,
}
GAP, TURNS, MOST_SECONDS = 1e-9, 3, 30


def with_skglm(loss: Any, x: Any, means: Any, y: Any, l1: float, tolerance: float) -> np.ndarray:
    if loss is tables.squares:
        model = skglm.Lasso(l1 / 2, tol=tolerance, max_iter=200).fit(x, y)
    else:
        model = skglm.SparseLogisticRegression(l1, tol=tolerance, max_iter=200).fit(x, y)
    return np.append(model.intercept_ - model.coef_ @ means, model.coef_)


def measure(name: str) -> dict[str, str]:
    loss, (x, y) = CASES[name], tables.load(name)[1]
    slopes = abs(x[:, 1:].T @ (y - y.mean())) / len(y) * (2 if loss is tables.squares else 1)
    l1 = float(np.median(slopes)) / 3
    strengths = l1 * (np.arange(x.shape[1]) > 0)

    def ours() -> sqnjax.Fit:
        return sqnjax.minimize(loss, np.zeros(x.shape[1]), (x, y), l1=strengths)

    first_call, fit = seconds_of(ours), ours()
    means = x[:, 1:].mean(axis=0)
    peer = functools.partial(with_skglm, loss, np.asfortranarray(x[:, 1:] - means), means, y, l1)
    peer_first_call = seconds_of(lambda: peer(l1 * 1e-2))
    for power in range(2, 10):
        found: list[np.ndarray] = []
        solve = functools.partial(peer, l1 * 10.0**-power)
        seconds = seconds_of(lambda found=found, solve=solve: found.append(solve()))
        excess = float(loss(found[0], (x, y)) + strengths @ abs(found[0])) / float(fit.loss) - 1
        if excess <= GAP or seconds > MOST_SECONDS:
            break
    turns = [
        (seconds_of(ours), seconds_of(solve) if seconds < 10 else seconds) for _ in range(TURNS)
    ]
    own, theirs = np.median(turns, axis=0)
    zeros = np.asarray(fit.params) == 0
    return {
        "Table": "{}, {:,} × {}".format(name, *x.shape),
        "Model": loss.__name__,
        "Status": sqnjax.Status(int(fit.status)).name,
        "skglm's loss over ours": f"{excess:+.0e}",
        "Zeros": f"{zeros.sum()}, {'the same' if (zeros == (found[0] == 0)).all() else 'others'}",
        "Our seconds": f"{own:.2g} ({first_call:.2g})",
        "skglm's": f"{theirs:.3g} ({peer_first_call:.3g})",
        "Speed-up": f"**{theirs / own:.3g}×**",
    }


if __name__ == "__main__":
    use_float64()
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        publish("lasso", [in_new_process(__spec__.name, name) for name in CASES])
