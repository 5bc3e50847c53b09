import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqnjax
from sqnjax import Status, mean_squares, minimize, minimize_expectation
from tests.fitting.support import (
    Reader,
    least_loss,
    regression,
    resumed_from_release,
    with_intercept,
)

T = np.linspace(0, 4, 64)
# A saved fit checks every bit of its data, and the last bits of exp or @ depend on the processor.
Y = np.round(5 * np.exp(-2 * T) + np.random.default_rng(0).normal(size=64) / 10, 6)
WIDE = tuple(each.round(6) for each in regression(90, np.ones(30)))


def decay(p, batch):
    return p[0] * jnp.exp(-p[1] * batch[0]) - batch[1]


def linear(w, batch):
    return batch[0] @ w - batch[1]


def plain(residuals):
    return lambda *arguments: jnp.mean(residuals(*arguments) ** 2)


def test_every_entry_has_the_same_weight():
    assert mean_squares(lambda x: {"a": x * jnp.ones(3), "b": 3 + 4j})(1.0) == 7


@pytest.mark.parametrize(
    ("data", "options"),
    [((T, Y), {}), ((T, Y), {"bounds": (None, 4)}), ((T, Y), {"l1": 0.01}), ((Reader(T), Y), {})],
)
def test_it_reaches_the_minimum_of_the_plain_loss(data, options):
    ours, expected = (
        minimize(f(decay), np.ones(2), data, **options) for f in (mean_squares, plain)
    )
    assert ours.status == Status.CONVERGED
    np.testing.assert_allclose(ours.params, expected.params, rtol=1e-6)


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit], ids=["plain", "jit"])
def test_large_residuals_and_a_rank_deficient_jacobian(wrap):
    fit = wrap(lambda x: minimize(mean_squares(brown_dennis), x))(np.array([25.0, 5, -5, -1]))
    assert (fit.status, 20 * fit.loss) == (Status.CONVERGED, pytest.approx(85822.2))
    x = with_intercept(T, 3 * T)
    fit = wrap(lambda y: minimize(mean_squares(linear), np.zeros(3), (x, y)))(Y)
    assert (fit.status, fit.loss) == (Status.CONVERGED, pytest.approx(least_loss(x[:, :2], Y)))
    assert "undetermined" in fit.message


def test_each_lane_has_its_own_true_status():
    fit = jax.jit(jax.vmap(lambda start, y: minimize(mean_squares(decay), start, (T + 1, y))))
    fits = fit(np.array([[1.0, 1], [1, 900], [1, 1]]), np.stack([Y, Y, Y * np.nan]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.STALLED, Status.DIVERGED]


def test_float32_with_raw_columns():
    x, y = with_intercept(2000 + 5 * T), Y
    with jax.enable_x64(False):
        fit = minimize(mean_squares(linear), np.zeros(2), (x, y))
    assert (fit.status, fit.loss) == (Status.CONVERGED, pytest.approx(least_loss(x, y), rel=1e-3))


@pytest.mark.parametrize("residuals", [linear, lambda w, b: jnp.cumsum(linear(w, b))])
def test_many_parameters_with_rows_that_are_independent_or_not(residuals):
    data = regression(90, np.ones(30))
    ours, expected = (minimize(f(residuals), np.zeros(30), data) for f in (mean_squares, plain))
    assert (ours.status, ours.loss) == (Status.CONVERGED, pytest.approx(float(expected.loss)))


def waves(p, t):
    return jnp.tanh(t[:, None] * p[0] + p[1]) @ p[2] - jnp.sin(3 * t)


def on_draws(loss, **options):
    problem = sqnjax.Problem(
        init=lambda key: jax.random.normal(key, (3, 10)),
        sample=lambda key, size: jax.random.uniform(key, (size,), minval=-1),
        loss=loss,
    )
    return minimize_expectation(problem, key=jax.random.key(0), max_sfo_calls=60_000, **options)


def test_a_network_on_fresh_points_is_far_more_accurate():
    fit = on_draws(mean_squares(waves))
    assert fit.sfo_calls <= 60_000
    assert fit.loss < 1e-10


def test_noise_that_lasts_is_averaged_out(key):
    problem = sqnjax.Problem(
        init=lambda key: jnp.zeros(3),
        sample=lambda key, size: 1 + jax.random.normal(key, (size, 3)),
        loss=mean_squares(jnp.subtract),
    )
    fit = minimize_expectation(problem, key=key, tolerance=1e-3)
    assert fit.status == Status.CONVERGED
    assert np.mean((fit.params - 1) ** 2) < 1e-3


FITS = {
    "marquardt": lambda **options: minimize(mean_squares(decay), np.ones(2), (T, Y), **options),
    "gauss_newton": lambda **options: minimize(mean_squares(linear), np.zeros(30), WIDE, **options),
    "gauss_newton_on_draws": lambda **options: on_draws(mean_squares(waves), **options),
}


@pytest.mark.parametrize("name", FITS)
def test_a_resumed_fit_is_the_one_that_never_stopped(name, tmp_path):
    fit, whole = FITS[name], FITS[name]()
    assert fit(checkpoint=tmp_path, callback=lambda fit: fit.steps == 3).steps == 3
    chex.assert_trees_all_equal(fit(checkpoint=tmp_path), whole)
    for version in "fits-2", "fits-3":
        released = resumed_from_release(fit, f"{version}/{name}", tmp_path / version)
        assert released.loss == pytest.approx(float(whole.loss), rel=1e-9, abs=1e-10)


@pytest.mark.slow
def test_draws_chosen_by_their_residuals_are_paid_for_and_resume(tmp_path, monkeypatch):
    fit = FITS["gauss_newton_on_draws"]
    even = fit(callback=lambda fit: fit.steps == 9)
    monkeypatch.setattr("sqnjax.fitting.methods.on_draws._gauss_newton._FEW", 1)
    chosen = fit(checkpoint=tmp_path, callback=lambda fit: fit.steps == 9)
    assert chosen.sfo_calls == even.sfo_calls + 8 * 4 * 64  # pools of 4 × 64, after the first step
    whole = fit()
    assert whole.sfo_calls <= 60_000
    assert whole.loss < 1e-9
    chex.assert_trees_all_equal(fit(checkpoint=tmp_path), whole)


def test_metrics_need_the_flag_only_once():
    fit = minimize(
        mean_squares(lambda p, b: (decay(p, b), 2 * p)), np.ones(2), (T, Y), has_aux=True
    )
    np.testing.assert_array_equal(fit.aux, 2 * fit.params)


@pytest.mark.parametrize(
    ("residuals", "message"),
    [
        (lambda x: "text", "arrays of numbers"),
        (lambda x: None, "at least one"),
        (jnp.log, "NaN or overflows"),
    ],
)
def test_bad_residuals_are_explained(residuals, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(mean_squares(residuals), -1.0)
