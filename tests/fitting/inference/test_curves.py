"""Curves that people fit with SciPy: with a fixed parameter, padding, an ODE or a dose of zero."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.optimize import curve_fit

import sqnjax
from sqnjax import covariance, mean_squares, minimize, standard_errors

TIMES = np.linspace(0, 3, 40)
DECAY = 4 * np.exp(-0.6 * TIMES) + 1 + 0.1 * np.random.default_rng(0).normal(size=40)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + 1


def by_scipy(rows=slice(None)):
    found, matrix = curve_fit(lambda t, *p: decay(p, t), TIMES[rows], DECAY[rows], [1, 1])
    return found, np.diag(matrix) ** 0.5


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("lower", [1, -np.inf])
def test_a_parameter_that_a_bound_holds_is_fixed(lower, robust):
    loss, data = mean_squares(lambda p, d: decay(p, d[0]) + p[2] - 1.5 - d[1]), (TIMES, DECAY)
    bounds = np.array([-np.inf, -np.inf, lower]), np.array([np.inf, np.inf, 1])
    params = minimize(loss, jnp.ones(3), data, bounds=bounds).params
    fewer = mean_squares(lambda p, d: decay(p, d[0]) - 0.5 - d[1])
    expected = np.pad(covariance(fewer, params[:2], data, robust), (0, 1))
    np.testing.assert_allclose(
        covariance(loss, params, data, robust, bounds=bounds), expected, rtol=1e-6
    )
    with pytest.raises(ValueError, match=r"params\[2\] lies outside its bounds"):
        standard_errors(loss, params + 1, data, bounds=bounds)


def test_under_jit_too_and_as_scipy_has_it():
    loss = mean_squares(lambda p, d: decay(p, d[0]) + p[2] - 1 - d[1])
    best, errors = by_scipy()

    @jax.jit
    def ours(params):
        bounds = np.array([0, 0, 1.0]), np.array([9, 9, 1.0])
        return standard_errors(loss, params, (TIMES, DECAY), robust=False, bounds=bounds)

    np.testing.assert_allclose(ours(np.append(best, 1)), np.append(errors, 0), rtol=1e-5)
    assert np.isnan(ours(np.append(best, 2))).all()


@pytest.mark.parametrize("counts", [None, 1 + np.arange(40) % 3])
def test_padding_is_no_observation(counts):
    seen = np.arange(40) % 4 == 0
    loss = mean_squares(lambda p, d: jnp.where(d[2], decay(p, d[0]) - d[1], 0))
    best, errors = by_scipy(np.repeat(np.arange(40), seen * (1 if counts is None else counts)))
    found = standard_errors(loss, best, (TIMES, DECAY, seen), False, frequency_weights=counts)
    np.testing.assert_allclose(found, errors, rtol=1e-5)


def by_odeint(p):
    return odeint(lambda y, t: p[1] * (1 - y), p[0] + 1, jnp.asarray(TIMES))


def by_diffrax(p):
    term, saved = diffrax.ODETerm(lambda t, y, _: p[1] * (1 - y)), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 3, 0.1, p[0] + 1, saveat=saved, max_steps=32
    ).ys


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_a_model_with_only_reverse_mode(solve):
    (best, errors), no_rows = by_scipy(), np.zeros(1)
    loss = mean_squares(lambda p, zero: solve(p) + zero.sum() - DECAY)
    np.testing.assert_allclose(standard_errors(loss, best, no_rows, False), errors, rtol=1e-4)


def test_gauss_newton_on_such_a_model():
    def step(model):
        tx, start = sqnjax.gauss_newton(), jnp.array([3.0, 0.8])
        return jax.jit(
            lambda: tx.update(start, tx.init(start), start, residual_fn=lambda p: model(p) - DECAY)[
                0
            ]
        )()

    np.testing.assert_allclose(step(by_odeint), step(lambda p: decay(p, TIMES)), rtol=1e-3)


@pytest.mark.slow
def test_derivatives_through_such_a_fit():
    def fitted(model, shift):
        fit = minimize(lambda p: jnp.mean((model(p) - DECAY - shift) ** 2), by_scipy()[0])
        return jnp.append(fit.params, fit.loss)

    expected = jax.jacrev(lambda shift: fitted(lambda p: decay(p, TIMES), shift))(0.1)
    np.testing.assert_allclose(
        jax.jacrev(lambda shift: fitted(by_odeint, shift))(0.1), expected, rtol=1e-3
    )


def test_a_row_whose_derivative_is_nan_is_named_and_the_cure_works():
    dose, start = np.array([0.1, 0.3, 0, 1, 3, 10, 30, 100]), np.array([0.0, 100, 2, 1])

    def model(x, low, high, c, b):
        return low + (high - low) / (1 + (x / c) ** b)

    def cured(x, *p):
        return jnp.where(x > 0, model(jnp.where(x > 0, x, 1), *p), p[1])

    response = model(dose, 5, 95, 4, 0.7) + np.random.default_rng(0).normal(size=8)

    def fit(model, start=start):
        return minimize(mean_squares(lambda p, d: model(d[0], *p) - d[1]), start, (dose, response))

    for each in start, np.array([0.0, 100, 2, 0.5]):
        with pytest.raises(ValueError, match=r"params\[2\] is NaN.* row 2 .*jnp\.where"):
            fit(model, each)
    np.testing.assert_allclose(
        fit(cured).params, curve_fit(model, dose, response, start)[0], rtol=1e-4
    )
