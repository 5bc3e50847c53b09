"""Raw columns and bad scales: the right answer, or a message that says why not."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.datasets import longley

from sqnjax import Status, minimize
from tests.fitting.support import least_loss, logit, regression, squares, true_loss, with_intercept

NOISE = np.random.default_rng(0).normal(size=1000)
YEARS = np.repeat(np.arange(2015.0, 2025), 100)
# An explicit batch size selects the method for many parameters.
METHODS = {"dense": {}, "batched": {"batch_size": 64}}


def fit_line(x, y, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = minimize(squares, np.zeros(x.shape[1]), (x, y), **options)
    assert [str(each.message) for each in caught] == [fit.message] * int(fit.status != 0)
    return fit


def unix_time(seconds):
    share = np.linspace(0, 1, 1000)
    return with_intercept(1.7e9 + seconds * share), 10 * share + NOISE


def longley_table():
    table = longley.load()
    return with_intercept(table.exog), table.endog.to_numpy()


TABLES = {
    "years": lambda: (with_intercept(YEARS), YEARS - 1995 + NOISE),
    "a year of Unix time": lambda: unix_time(3e7),
    "a day of Unix time": lambda: unix_time(86400),
    "an hour of Unix time": lambda: unix_time(3600),
    "years squared": lambda: (with_intercept(YEARS, YEARS**2), (YEARS - 2020) ** 2 + NOISE),
    "longley": longley_table,
}


@pytest.mark.parametrize("name", TABLES)
def test_nearly_collinear_columns_in_float64(name):
    x, y = TABLES[name]()
    fit = fit_line(x, y)
    assert fit.message == "Converged: a Newton step would gain nothing."
    assert true_loss(fit, x, y) == pytest.approx(least_loss(x, y), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", TABLES)
def test_in_float32_the_fit_is_right_or_says_that_it_is_not(name, method):
    x, y = TABLES[name]()
    with jax.enable_x64(False):
        fit = fit_line(x, y, **METHODS[method])
    if fit.status == Status.CONVERGED:
        assert true_loss(fit, x, y) == pytest.approx(least_loss(x, y), rel=1e-3)
    else:
        assert name not in ("years", "a year of Unix time")  # which float32 can resolve
        assert "float32 is too coarse" in fit.message or method == "batched"


@pytest.mark.parametrize("method", METHODS)
def test_weibull_durations_with_a_scale_of_ten_thousand(method):
    durations = 1e4 * np.random.default_rng(0).weibull(0.7, 2000)

    def loss(params, t):
        shape, scale = params
        return jnp.mean((t / scale) ** shape - jnp.log(shape / t) - shape * jnp.log(t / scale))

    with jax.enable_x64(False):
        fit = minimize(loss, (1.0, durations.mean()), durations, **METHODS[method])
    shape, _, scale = scipy.stats.weibull_min.fit(durations, floc=0)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, (shape, scale), rtol=1e-3)


@pytest.mark.slow
def test_trial_steps_stay_where_an_ode_solver_can_follow():
    times = np.linspace(0.5, 12, 20)

    def loss(p, observed):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: p[0] * y * (1 - y / p[1])),
            diffrax.Tsit5(),
            t0=0,
            t1=12,
            dt0=0.1,
            y0=0.5,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
        )
        return jnp.mean((solution.ys - observed) ** 2)

    with jax.enable_x64(False):
        fit = minimize(loss, np.array([0.1, 20]), 10 / (1 + 19 * np.exp(-0.7 * times)))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, [0.7, 10], rtol=1e-3)


@pytest.mark.parametrize("x64", [True, False])
def test_a_loss_with_no_second_derivative(x64):
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), exp(x)), lambda saved, cotangent: (saved * cotangent,))

    def poisson(exp):
        return lambda w, batch: jnp.mean(exp(batch[0] @ w) - batch[1] * (batch[0] @ w))

    x = with_intercept(1e4 * NOISE, YEARS - 2000)
    data = x, np.random.default_rng(1).poisson(np.exp(x @ [-1, 3e-5, 0.1]))
    expected = minimize(poisson(jnp.exp), np.zeros(3), data).params
    with jax.enable_x64(x64):
        fit = minimize(poisson(exp), np.zeros(3), data)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, expected, rtol=1e-7 if x64 else 1e-3)


def test_a_rare_level_that_samples_miss():
    rng = np.random.default_rng(0)
    x = with_intercept(rng.normal(size=(150_000, 6)), np.arange(150_000) % 30_000 == 7)
    y = rng.random(150_000) < 0.5
    y[x[:, -1] == 1] = [1, 1, 0, 1, 1]
    fit = minimize(logit, np.zeros(8), (x, y))
    assert fit.message == "Converged: a Newton step would gain nothing."
    assert np.linalg.norm(jax.grad(logit)(fit.params, (x, y))) < 1e-12


def scaled(loss, factor):
    return jax.tree_util.Partial(_times, loss=jax.tree_util.Partial(loss), factor=factor)


def _times(w, batch, loss, factor):
    return factor * loss(w, batch)


@pytest.mark.parametrize("loss", [squares, logit])
@given(
    seed=st.integers(0, 1000),
    powers=st.lists(st.floats(-8, 8), min_size=5, max_size=5),
    loss_power=st.floats(-12, 12),
    mixed=st.booleans(),
)
def test_units_mixing_and_order_change_neither_loss_nor_status(
    loss, seed, powers, loss_power, mixed
):
    x, y = regression(200, np.ones(5), seed)
    y = y if loss is squares else 1.0 * (y > 0)
    plain, rng = minimize(loss, np.zeros(5), (x, y)), np.random.default_rng(seed)
    mixing = np.eye(5) + mixed * np.triu(rng.normal(size=(5, 5)) * 5, 1)
    order, factor = rng.permutation(200), 10.0**loss_power
    data = (x @ mixing * 10.0 ** np.array(powers))[order], y[order]
    changed = minimize(scaled(loss, factor), np.zeros(5), data)
    assert changed.status == plain.status == Status.CONVERGED
    assert changed.loss / factor == pytest.approx(float(plain.loss), rel=1e-10)
