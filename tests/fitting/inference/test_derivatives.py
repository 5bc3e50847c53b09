import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sqnjax
from sqnjax import minimize
from tests.fitting.support import logit, regression, squares
from tests.support import noisy_mean

X, Y = regression(60, np.ones(3))


def solved(inputs):
    """It reaches the data, a value that the loss closes over, both bounds and the L1 strength."""
    scale, ridge, lower, upper, l1 = inputs

    def loss(w, batch):
        return logit(w, batch) + ridge * w @ w

    fit = minimize(
        loss, np.zeros(3), (X * scale ** np.arange(3), Y > 0), bounds=(lower, upper), l1=l1
    )
    return jnp.append(fit.params, fit.loss)


@functools.cache
def compiled():
    return jax.jit(lambda inputs: (solved(inputs), jax.jacrev(solved)(inputs)))


@given(seed=st.integers(0, 999))
@settings(max_examples=15)
def test_derivatives_equal_differences_of_fits(seed):
    inputs = np.random.default_rng(seed).uniform(
        [0.5, 0.01, -0.3, 0.4, 0], [2, 0.1, 0.3, 1.2, 0.15]
    )
    ends = [[compiled()(inputs + side * each)[0] for each in np.eye(5)] for side in (1e-5, -1e-5)]
    differences = np.subtract(*np.array(ends)).T / 2e-5
    np.testing.assert_allclose(compiled()(inputs)[1], differences, atol=2e-5)


def penalized(ridge, w, batch):
    return logit(w, batch) + ridge * w @ w


@pytest.mark.slow
def test_first_and_second_derivatives_equal_optimistixs():
    def ours(ridge):
        return minimize(functools.partial(penalized, ridge), np.zeros(3), (X, Y > 0)).params[0]

    def theirs(ridge):
        slope = jax.grad(lambda w, ridge: penalized(ridge, w, (X, Y > 0)))
        return optimistix.root_find(
            slope, optimistix.Newton(1e-12, 1e-12), jnp.zeros(3), ridge
        ).value[0]

    def both(function):
        return jax.jvp(jax.grad(function), (0.05,), (1.0,))

    np.testing.assert_allclose(both(ours), jax.jit(both, static_argnums=0)(theirs), rtol=1e-6)


def test_the_gradient_of_a_compiled_batch_of_fits_and_its_metrics():
    def fit(target):
        loss = sqnjax.mean_squares(lambda w: (jnp.exp(w) - target, 2 * w), has_aux=True)
        found = minimize(loss, 0.0, has_aux=True)
        return found.params + found.aux

    targets = jnp.array([2.0, 5.0])
    np.testing.assert_allclose(
        jax.grad(lambda t: jax.jit(jax.vmap(fit))(t).sum())(targets), 3 / targets
    )


@pytest.mark.slow
def test_many_parameters_in_a_module():
    scales = np.geomspace(0.1, 10, 1200)

    def total(ridge):
        def loss(model):
            w = model.weight[0]
            return scales @ (w - 1) ** 2 + ridge * w @ w + jnp.sum(jnp.diff(w) ** 2)

        start = eqx.nn.Linear(1200, 1, use_bias=False, key=jax.random.key(0))
        return minimize(loss, start).params.weight.sum()

    differences = np.diff(np.eye(1200), axis=0)
    inverse = np.linalg.inv(np.diag(scales + 1) + differences.T @ differences)
    assert jax.grad(total)(1.0) == pytest.approx(-(inverse @ (inverse @ scales)).sum(), rel=1e-7)


@pytest.mark.slow
def test_no_plausible_derivative_without_an_isolated_minimum():
    def collinear(scale):
        return minimize(squares, np.zeros(4), (np.column_stack([X, X[:, 0]]), scale * Y))[:2]

    with pytest.warns(RuntimeWarning, match="not isolated"):
        (_, loss), (moves, rise) = jax.jvp(collinear, (1.0,), (1.0,))
    assert np.isnan(moves).all()
    assert rise == pytest.approx(2 * loss)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert np.isnan(
            jax.grad(lambda y: minimize(squares, np.ones(3), (X, y), max_epochs=1).loss)(Y)
        ).all()


def test_what_cannot_be_differentiated_says_so(key):
    with pytest.raises(TypeError, match="minimize_expectation cannot be differentiated"):
        jax.grad(lambda noise: sqnjax.minimize_expectation(noisy_mean(3, noise), key=key).loss)(1.0)
    with pytest.raises(TypeError, match="standard_errors cannot be differentiated"):
        jax.grad(lambda y: sqnjax.standard_errors(squares, np.zeros(3), (X, y)).sum())(Y)
