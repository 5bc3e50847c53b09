"""Models, tables and metrics, as users have them."""

import datetime

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from flax import nnx

import sqnjax
from sqnjax import Status, minimize, minimize_expectation
from tests.fitting.support import regression, squares

X, Y = regression(200, [1, 1])
BEST = np.linalg.lstsq(X, Y)[0]


def model_loss(model, batch):
    return jnp.mean((jax.vmap(model)(batch[0])[:, 0] - batch[1]) ** 2)


def mlp(key):
    return eqx.nn.MLP(2, 1, 3, 1, activation=jnp.tanh, key=key)


def test_an_equinox_model_comes_back_fitted(key):
    seen = []
    fit = minimize(
        model_loss, mlp(key), (X, Y), max_epochs=60, bounds=(-2, 2), callback=seen.append
    )
    assert isinstance(seen[0].params, eqx.nn.MLP)
    assert fit.params.activation is jnp.tanh
    assert model_loss(fit.params, (X, Y)) == pytest.approx(fit.loss)
    assert fit.loss < 1.05 * squares(BEST, (X, Y))


def test_several_starts_of_an_equinox_model(key):
    fits = minimize(model_loss, mlp, (X, Y), num_starts=2, max_epochs=30)
    assert model_loss(fits.best().params, (X, Y)) == pytest.approx(fits.loss.min())


class Tied(nnx.Module):
    def __init__(self):
        self.first = nnx.Linear(2, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
        self.second = self.first
        self.scale, self.calls = nnx.BatchStat(jnp.array(0.5)), nnx.Variable(jnp.int32(0))

    def __call__(self, x):
        self.calls[...] += 1
        return self.scale[...] * (self.first(x) + self.second(x))


def test_an_nnx_module_keeps_its_ties_and_statistics_and_is_not_changed():
    def loss(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    model = Tied()
    before, fitted = model.first.kernel[...], minimize(loss, model, (X, Y)).params
    np.testing.assert_allclose(fitted.first.kernel[...][:, 0], BEST)
    assert (fitted.second is fitted.first, fitted.scale[...], model.calls[...]) == (True, 0.5, 0)
    np.testing.assert_array_equal(model.first.kernel[...], before)
    errors = sqnjax.standard_errors(loss, fitted, (X, Y)).first.kernel[...][:, 0]
    np.testing.assert_allclose(errors, sqnjax.standard_errors(squares, BEST, (X, Y)))


def test_an_expectation_takes_a_model_and_gives_metrics(key):
    def loss(model, x):
        value = model_loss(model, (x, x.sum(axis=1)))
        return value, {"error": value**0.5}

    problem = sqnjax.Problem(
        init=mlp, sample=lambda key, n: jax.random.uniform(key, (n, 2)), loss=loss
    )
    fit = minimize_expectation(problem, key=key, max_sfo_calls=3000, has_aux=True)
    assert fit.aux["error"] < 0.02
    assert fit.params(jnp.array([0.5, 0.5])) == pytest.approx(1, abs=0.02)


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


def with_metrics(w, batch):
    return squares(w, batch), {"residuals": batch[0] @ w - batch[1]}


@pytest.mark.parametrize("num_starts", [None, 2])
def test_the_metrics_are_those_at_the_result(num_starts):
    fit = minimize(with_metrics, np.zeros(2), (X, Y), has_aux=True, num_starts=num_starts).best()
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.aux["residuals"], X @ BEST - Y, atol=1e-9)


def test_metrics_without_the_flag_name_the_fix(key):
    w, tx = jnp.zeros(2), sqnjax.sdlbfgs(0.1)
    with pytest.raises(TypeError, match="pass has_aux=True"):
        minimize(with_metrics, w, (X, Y))
    with pytest.raises(TypeError, match=r"must return \(value, metrics\)"):
        minimize(squares, w, (X, Y), has_aux=True)
    with pytest.raises(TypeError, match=r"loss\(\*arguments\)\[0\]"):
        sqnjax.run(sqnjax.problems.finite_sum(with_metrics, w, (X, Y)), tx, key=key, max_steps=1)
    with pytest.raises(TypeError, match=r"loss\(\*arguments\)\[0\]"):
        tx.update(w, tx.init(w), w, value_fn=with_metrics, batch=(X, Y))
