"""Every array argument gets the checks that data gets, and flags are only flags."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqnjax
from sqnjax import minimize

Y, MASKED = np.array([1.0, 3.0, 9.0]), np.ma.array([0.5, 0.25, 0.25], mask=[0, 0, 1])


def squares(w, y):
    return jnp.mean((jnp.sum(w) - y) ** 2)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("frequency_weights", lambda: minimize(squares, 0.0, Y, frequency_weights=MASKED)),
        (r"params\['w'\]", lambda: minimize(lambda p, y: squares(p["w"], y), {"w": MASKED}, Y)),
        ("params", lambda: sqnjax.standard_errors(squares, MASKED, Y)),
        ("params", lambda: sqnjax.problems.finite_sum(squares, MASKED, Y)),
        (r"bounds\[1\]", lambda: minimize(squares, np.zeros(3), Y, bounds=(None, MASKED))),
        ("l1", lambda: minimize(squares, np.zeros(3), Y, l1=MASKED)),
        ("probabilities", lambda: sqnjax.RandomIterate(MASKED)),
        ("initial_curvature", lambda: sqnjax.sdbfgs(0.1, initial_curvature=MASKED)),
    ],
)
def test_no_value_is_read_from_under_a_mask(name, call):
    with pytest.raises(ValueError, match=f"{name} is a masked array"):
        call()


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i2"])
def test_bytes_may_be_in_either_order(dtype):
    y, start, weights = (np.array(each, dtype) for each in ([1, 3, 9], [0], [1, 1, 0]))
    for data in y, pd.DataFrame({"y": y}):
        options = {"frequency_weights": weights, "bounds": (start, None)}
        fit = minimize(squares, start.astype(">f8"), data, **options)
        assert fit.params[0] == pytest.approx(2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(squares, 0.0, Y, has_aux="no"),
        lambda: sqnjax.standard_errors(squares, 0.0, Y, np.ones(3)),
        lambda: sqnjax.covariance(squares, 0.0, Y, "False"),
        lambda: sqnjax.mean_squares(squares, has_aux=0.5),
        lambda: sqnjax.Pairs(every=2, average="no"),
        lambda: sqnjax.RandomIterate(separate_runs=3),
    ],
)
def test_a_flag_is_true_or_false(call):
    with pytest.raises(TypeError, match="must be True or False"):
        call()
