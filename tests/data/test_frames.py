import datetime

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest

import sqnjax
from sqnjax import minimize
from tests.fitting.support import regression, squares

X, Y = regression(200, [1, 1])
BEST = np.linalg.lstsq(X, Y)[0]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_is_read_by_name(frame, key):
    group = np.arange(200) % 2
    table = frame({"a": X[:, 0], "b": X[:, 1], "group": group, "flag": group == 0, "y": Y + group})

    def loss(p, batch):
        predicted = batch[["a", "b"]] @ p[:2] + p[2:][batch["group"]]
        return jnp.mean(jnp.where(batch["flag"] | ~batch["flag"], predicted - batch["y"], 0) ** 2)

    expected = np.linalg.lstsq(np.column_stack([X, 1 - group, group]), Y + group)[0]
    np.testing.assert_allclose(minimize(loss, np.zeros(4), table).params, expected)
    problem = sqnjax.problems.finite_sum(loss, np.zeros(4), table)
    tx = optax.chain(sqnjax.svrg(loss, table, snapshot_every=20), optax.sgd(0.1))
    runs = sqnjax.run(problem, tx, key=key, batch_size=9, max_steps=300)
    np.testing.assert_allclose(runs.params[0], expected, atol=1e-4)
    with pytest.raises(KeyError, match=r"no column 'price'\. Its columns are"):
        minimize(lambda p, batch: batch["price"].mean(), 0.0, table)


def test_a_frame_still_serves_as_a_matrix():
    def loss(w, batch):
        return squares(w, (jnp.asarray(batch[0])[:, ::-1], batch[1]))

    fit = minimize(loss, np.zeros(2), (pd.DataFrame(X, columns=["a", "b"]), pd.Series(Y)))
    np.testing.assert_allclose(fit.params, BEST[::-1])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a", "b"], "encode text as numbers"),
        ([1, None], "missing values, first in row 1"),
        ([1.0, np.nan], "first in row 1"),
        ([datetime.date(2020, 1, 1)] * 2, "dates.*days since"),
        ([datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)] * 2, "dates.*days since"),
    ],
)
def test_a_bad_column_is_named(frame, column, message):
    with pytest.raises((TypeError, ValueError), match=rf"data\['odd'\].*{message}"):
        minimize(lambda p, batch: p, 0.0, frame({"fine": [1.0, 2.0], "odd": column}))
