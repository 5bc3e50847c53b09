import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import sqnjax
from sqnjax import Status, minimize_expectation
from sqnjax.core._point import Point
from sqnjax.fitting.methods.on_draws._vanishing_noise import Fallback
from tests.fitting.support import resumed_from_release
from tests.support import noisy_mean

MEAN = noisy_mean()


def excess(x):
    return np.sum((x - 1) ** 2, axis=-1) / 2


def variant(**changes):
    return dataclasses.replace(MEAN, **changes)


@pytest.mark.parametrize("x64", [True, False])
def test_it_stops_by_itself_and_reports_on_fresh_draws(x64, capsys):
    with jax.enable_x64(x64):
        fit = minimize_expectation(MEAN, key=jax.random.key(0), progress=True)
    assert fit.status == Status.CONVERGED
    assert excess(fit.params) < 1e-3
    assert 0 < fit.excess_loss < 1e-3
    size = fit.history.metrics["sample_size"][-1]
    assert fit.loss == pytest.approx(1.5, abs=4 * np.sqrt(1.5 / size))
    line = fit.plot(Figure().subplots(), metric="excess_loss").lines[0]
    assert line.get_xdata()[-1] == fit.sfo_calls
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 4])
def test_the_stop_is_calibrated(n):
    problem = noisy_mean(n)
    fits = [
        minimize_expectation(problem, key=jax.random.key(s), tolerance=0.02, max_sfo_calls=10**5)
        for s in range(20)
    ]
    assert all(fit.status == Status.CONVERGED and fit.excess_loss <= 0.02 for fit in fits)
    assert sum(excess(fit.params) <= 0.02 for fit in fits) >= 18


@pytest.mark.parametrize("squares", [False, True])
def test_rare_draws_that_carry_the_loss_are_not_missed(squares):
    def residuals(p, t):  # of a bump that one draw in a hundred lands on
        return p[2] * jnp.exp(-((p[1] * (t - p[0])) ** 2)) - jnp.exp(-((300 * t) ** 2))

    problem = sqnjax.Problem(
        init=lambda key: jnp.array([0, 200, 0.5]),
        sample=lambda key, size: jax.random.uniform(key, (size,), minval=-1),
        loss=sqnjax.mean_squares(residuals) if squares else lambda *a: jnp.mean(residuals(*a) ** 2),
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fits = [
            minimize_expectation(problem, key=jax.random.key(s), tolerance=1e-5) for s in range(6)
        ]
    converged = [fit.params for fit in fits if fit.status == Status.CONVERGED]
    assert max(problem.loss(p, np.linspace(-1, 1, 10**5)) for p in converged) < 1e-5


@pytest.mark.parametrize("budget", [8, 39, 40, 333, 5000, 30_000])
def test_every_draw_is_counted_and_the_budget_holds(budget, key):
    seen = []

    def sample(key, size):
        jax.debug.callback(lambda key: seen.append(size), key)
        return MEAN.sample(key, size)

    fit = minimize_expectation(variant(sample=sample), key=key, max_sfo_calls=budget, tolerance=0)
    assert fit.message == "Out of budget: raise max_sfo_calls to go further."
    # A Hessian draws once, and counts a gradient for each of its three columns too.
    assert sum(seen) <= fit.sfo_calls <= min(budget, 2 * sum(seen))
    assert max(seen) <= 128
    assert fit.sfo_calls >= budget / 2 - 32


def test_raw_correlated_columns_from_a_gradient_alone(key):
    mixing = (np.eye(4) + 30) * [1e-3, 1, 1e2, 1e4]

    def sample(key, size):
        noise = jax.random.normal(key, (size, 5))
        return noise[:, 1:] @ mixing, noise.sum(axis=1)

    def gradient(w, batch):
        return 2 * (batch[0] @ w - batch[1]) @ batch[0] / len(batch[1])

    problem = sqnjax.Problem(init=lambda key: jnp.zeros(4), sample=sample, gradient=gradient)
    fit = minimize_expectation(problem, key=key, tolerance=0.01)
    assert fit.status == Status.CONVERGED
    assert np.sum((mixing @ fit.params - 1) ** 2) < 0.01
    assert np.isnan(fit.loss)


def test_a_full_gaussian_whose_first_samples_have_no_minimum(key):
    n = 12  # more than the first sample's draws
    below = np.tril_indices(n, -1)

    def loss(q, noise):
        factor = jnp.diag(jnp.exp(q[0])).at[below].set(q[1])
        return jnp.mean(jnp.sum((noise @ factor.T) ** 2, axis=1)) / 2 - q[0].sum()

    problem = sqnjax.Problem(
        init=lambda key: (-jnp.ones(n), jnp.zeros(len(below[0]))),
        sample=lambda key, size: jax.random.normal(key, (size, n)),
        loss=loss,
    )
    log_scales, rest = minimize_expectation(problem, key=key, max_sfo_calls=50_000).params
    assert np.sum(np.expm1(2 * log_scales) / 2 - log_scales) + rest @ rest / 2 < 0.1


def test_a_full_gaussian_with_a_year_beside_the_intercept(key):
    x = np.column_stack([np.ones(70), 2000 + np.arange(70) % 7])

    def factor(q):
        return jnp.diag(jnp.exp(q[:2])).at[1, 0].set(q[2])

    def loss(q, noise):
        return jnp.mean(jnp.sum((noise @ (x @ factor(q)).T) ** 2, axis=1)) / 2 - q[:2].sum()

    problem = sqnjax.Problem(
        init=lambda key: jnp.array([-2.0, -10, 0]),
        sample=lambda key, size: jax.random.normal(key, (size, 2)),
        loss=loss,
    )
    q = minimize_expectation(problem, key=key, max_sfo_calls=30_000).params
    least = 1 + np.linalg.slogdet(x.T @ x)[1] / 2
    assert loss(q, 2**0.5 * np.eye(2)) - least < 0.05


def fit_wide_layer(**options):
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(52, 52)))[0] * np.geomspace(
        1, 1e-2, 52
    )
    problem = sqnjax.Problem(
        init=lambda key: jnp.ones((52, 52)),
        sample=lambda key, size: jax.random.normal(key, (size, 52)) @ mixing.T,
        loss=lambda w, x: jnp.mean((x @ w @ mixing) ** 2),
    )
    return minimize_expectation(problem, key=jax.random.key(0), max_sfo_calls=200_000, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_a_wide_layer_gets_curvature_with_its_structure(tmp_path):
    released = [
        resumed_from_release(fit_wide_layer, f"{x}/layered", tmp_path / x)
        for x in ("fits-2", "fits-3")
    ]
    for fit in fit_wide_layer(), *released:
        assert abs(fit.params).max() < 0.1


@pytest.mark.parametrize("n", [50, 3000])
def test_the_papers_quadratic_needs_no_step_size(n, key):
    problem = sqnjax.problems.noisy_quadratic(key, n, spectrum=(0.1, 1, 10, 100))
    within = problem.within(0.01)
    fit = minimize_expectation(
        problem, key=key, max_sfo_calls=50_000, callback=lambda fit: within(fit.params)
    )
    assert fit.message == "Stopped by the callback."
    assert within(fit.params)
    assert fit.sfo_calls < 3000


@pytest.mark.parametrize("noise", ["none", "vanishing"])
def test_with_no_noise_at_the_optimum_it_reaches_round_off(noise, key):
    def loss(x, batch):
        return jnp.mean((batch @ (x - 1)) ** 2) if noise == "vanishing" else jnp.sum((x - 1) ** 2)

    fit = minimize_expectation(variant(loss=loss), key=key)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, 1, atol=1e-10)
    assert fit.sfo_calls < 50_000


@pytest.mark.slow
def test_starts_in_one_batch_and_a_mesh_give_the_same_fit_and_keep_the_time_limit(key):
    options = {"key": key, "tolerance": 0.01}
    alone = minimize_expectation(MEAN, **options)
    shared = minimize_expectation(MEAN, mesh=jax.make_mesh((3,), ("d",)), **options)
    several = minimize_expectation(MEAN, num_starts=3, **options)
    assert alone.sfo_calls == shared.sfo_calls == several.sfo_calls[0]
    np.testing.assert_allclose([shared.params, several.params[0]], [alone.params] * 2, atol=1e-8)
    assert len(set(several.loss.tolist())) == 3
    assert (several.status == Status.CONVERGED).all()
    late = minimize_expectation(MEAN, num_starts=3, max_seconds=0, **options).best()
    assert (late.steps <= 5, "max_seconds" in late.message) == (True, True)


def test_an_occasional_nan_draw_is_left_out_and_reported(key):
    def sample(key, size):
        batch = MEAN.sample(key, size)
        return jnp.where(
            jax.random.uniform(jax.random.fold_in(key, 1), (size, 1)) < 0.002, jnp.nan, batch
        )

    with pytest.warns(RuntimeWarning, match="only for the finite draws"):
        fit = minimize_expectation(variant(sample=sample), key=key, tolerance=0.003)
    assert excess(fit.params) < 0.003


@pytest.mark.parametrize(
    "changes",
    [
        {"sample": lambda key, size: jax.random.cauchy(key, (size, 3))},
        {"loss": lambda x, batch: jnp.mean(batch @ x)},
        {"loss": lambda x, batch: -jnp.mean((batch - x) ** 2)},
        {
            "loss": lambda x, batch: jnp.mean((x[0] * x[1] * batch - 1) ** 2),
            "init": lambda key: jnp.zeros(2),
        },
    ],
    ids=["no variance", "linear", "concave", "saddle"],
)
def test_no_minimum_in_reach_is_no_convergence(changes, key):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = minimize_expectation(variant(**changes), key=key, max_sfo_calls=10**6)
    assert fit.status in (Status.STALLED, Status.OUT_OF_BUDGET)
    assert np.isfinite([*fit.params, fit.loss]).all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"max_sfo_calls": 3}, "max_sfo_calls is 3"),
        ({}, {"tolerance": -1}, "tolerance is -1"),
        ({}, {"checkpoint": "saved", "num_starts": 2}, "Leave out num_starts"),
        ({"loss": lambda x, batch: batch @ x}, {}, "Take the mean"),
        ({"loss": lambda x, batch: jnp.log(-x @ x)}, {}, "NaN or overflows at the start"),
        ({"gradient": lambda x, batch: x[0]}, {}, "shaped like params"),
    ],
)
def test_bad_input_is_explained(changes, options, message, key, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # a checkpoint's folder is made before the other checks
    with pytest.raises((ValueError, TypeError), match=message):
        minimize_expectation(variant(**changes), key=key, **options)


def test_a_fallback_is_due_after_a_lasting_rise_but_not_after_one_spike():
    def due_after(*losses):
        fallback = Fallback.first(Point(np.zeros(1), np.float64(1), np.zeros(1)), 8)
        for index, loss in enumerate([*np.geomspace(1, 1e-5, 40), *losses]):
            fallback = fallback.after(Point(np.full(1, index), np.float64(loss), None), True)
        return bool(fallback.due), int(fallback.x[0])

    assert due_after(1e-2) == (False, 39)
    assert due_after(*[1e-1] * 5) == (True, 39)
