"""Equinox and NNX modules as the parameters of a fit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import sqnjax
from sqnjax import minimize, minimize_expectation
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


@pytest.mark.slow
def test_several_starts_of_an_equinox_model(key):
    fits = minimize(model_loss, mlp, (X, Y), num_starts=2, max_epochs=60)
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


def test_batch_norm_comes_back_with_the_statistics_of_the_data():
    def loss(model, batch):
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    rngs, data = nnx.Rngs(0), (np.float32(50 + 10 * X), Y)
    fit = minimize(
        loss, nnx.Sequential(nnx.BatchNorm(2, rngs=rngs), nnx.Linear(2, 1, rngs=rngs)), data
    )
    fit.params.eval()
    np.testing.assert_allclose(fit.params.layers[0].var[...], data[0].var(axis=0), rtol=1e-3)
    assert loss(fit.params, data) == pytest.approx(float(fit.loss), rel=1e-4)


def test_other_state_that_the_loss_changes_gets_a_warning():
    def loss(model, batch):
        model.scale[...] += 1
        return jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)

    with pytest.warns(RuntimeWarning, match="changes the model's state"):
        assert minimize(loss, Tied(), (X, Y)).params.scale[...] == 0.5


def test_ties_across_modules_survive_several_starts():
    def loss(models, batch):
        return jnp.mean(((models[0](batch[0]) + models[1].first(batch[0]))[:, 0] - batch[1]) ** 2)

    second = Tied()
    one, other = (
        minimize(loss, [second.first, second], (X, Y), num_starts=2, callback=print).best().params
    )
    assert one is other.first is other.second
    np.testing.assert_allclose(2 * one.kernel[...][:, 0], BEST)


class Branching(eqx.Module):
    w: jax.Array
    rate: float
    count: np.int64 | None

    def __call__(self, x):
        return (x @ self.w[: self.count])[None] if self.rate > 0 else 0


@pytest.mark.parametrize("count", [None, np.int64(2)])
def test_an_equinox_module_may_branch_on_its_settings(count):
    start = Branching(jnp.zeros(2), 0.1, count)
    model = minimize(model_loss, start, (X, Y), num_starts=2, callback=print).best().params
    assert (model.rate, model.count) == (0.1, count)
    np.testing.assert_allclose(model.w, BEST)
