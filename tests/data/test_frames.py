import datetime
from decimal import Decimal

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


def mean_of(read, data):
    return minimize(lambda w, batch: jnp.mean((w - read(batch)) ** 2), 0.0, data).params


@pytest.mark.parametrize(
    "wide", [np.array([[1.0, 3.0]] * 2), [[1.0, 3.0]] * 2, [{"a": 1.0, "b": 3.0}] * 2]
)
def test_columns_after_an_array_a_list_or_a_struct(wide):
    frame = pl.DataFrame({"wide": wide, "x": [5.0] * 2, "y": [7.0] * 2})
    assert (
        mean_of(lambda b: b["y"] + 10 * b["wide"][:, 1] + b[["x", "wide"]] @ jnp.ones(3), frame)
        == 46
    )


def seven(batch):
    return batch["y"]


@pytest.mark.parametrize(
    "frame",
    [
        *(
            pd.DataFrame({"y": pd.Series([6, 8], dtype=dtype)})
            for dtype in ("Int64", "Float64", "category", object, "Sparse[float64]")
        ),
        pd.DataFrame({"y": [Decimal("6.5"), Decimal("7.5")]}),
        pd.DataFrame({"z": [[1, 2]] * 2, "y": [6.0, 8.0]}, index=[("a", 1), ("b", 1)]),
        pl.DataFrame({"y": [Decimal("6.5"), Decimal("7.5")]}),
        pl.DataFrame({"y": pl.Series([6, 8], dtype=pl.Int128)}),
        pl.LazyFrame({"y": [6.0, 8.0]}),
        {"y": pd.Index([6.0, 8.0])},
    ],
)
def test_every_kind_of_numeric_column(frame):
    assert mean_of(seven, frame) == 7


def test_names_that_are_not_text():
    frame = pd.DataFrame([[3.0, 7.0]] * 4)
    assert mean_of(lambda b: b[1], frame) == mean_of(lambda b: b[:, 1], frame) == 7
    assert mean_of(lambda b: jnp.tanh(0 * b) + b, frame) == 5
    assert mean_of(lambda b: b[0], frame[[1, 0]]) == 3
    assert mean_of(lambda b: b["a", 1], pd.concat({"a": frame}, axis=1)) == 7
    with pytest.raises(TypeError, match="reads column 1 by name"):
        mean_of(lambda b: b[1] + 2 * b, frame)
    with pytest.raises(KeyError, match="no column 2"):
        mean_of(lambda b: b[2], frame)


def test_rows_are_not_matched_by_position_in_silence():
    x = pd.Series([3.0, 1.0, 2.0])
    with pytest.raises(ValueError, match=r"different indexes.*\.loc\[data\[0\]\.index\]"):
        mean_of(lambda b: b[0] - b[1], (x, x.sort_values()))
    with pytest.raises(ValueError, match=r"different indexes.*reset_index"):
        mean_of(lambda b: b[0] - b[1], (x[1:], x[:-1]))
    lagged = x[1:].reset_index(drop=True), x[:-1]
    assert mean_of(lambda b: b[0] - b[1], lagged) == pytest.approx(-0.5)


def test_ragged_lists_are_refused():
    with pytest.raises(ValueError, match="different lengths"):
        mean_of(seven, pl.DataFrame({"y": [[1.0], [1.0, 2.0]]}))
