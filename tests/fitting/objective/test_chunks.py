"""The objective is the loss on all the rows at once, whether or not it is a mean over them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from sqnjax import Status, minimize

# Few rows are never split. Many are, until the chunks prove not to add up.
any_size = pytest.mark.parametrize("repeats", [1, 256])
any_method = pytest.mark.parametrize("options", [{}, {"memory_size": 10}], ids=["dense", "batched"])


def weighted(m, batch):
    return jnp.average((m - batch[0]) ** 2, weights=batch[1])


def two_groups(rows):
    return np.repeat([0.0, 1.0], rows), np.repeat([1.0, 9.0], rows)


def check(loss, data, expected, **options):
    with jax.enable_x64(False):
        fit = minimize(loss, 0.0, data, **options)
        assert np.allclose(fit.loss, loss(fit.best().params, data), rtol=1e-5)
    assert (fit.status == Status.CONVERGED).all()
    np.testing.assert_allclose(fit.params, expected, rtol=1e-4)


@any_size
@any_method
def test_weights(repeats, options):
    check(weighted, two_groups(4096 * repeats), 0.9, **options)


def test_chunks_that_give_the_right_loss_with_the_wrong_gradient():
    y, weights = two_groups(2**20)
    check(weighted, (2 * y - 1, weights), 0.8)


def test_weights_from_several_starts():
    check(weighted, two_groups(2**20), 0.9, num_starts=2)


@pytest.mark.parametrize("rows", [40_960, 2**20])
def test_a_sum_with_a_penalty(rows):
    check(lambda m, y: jnp.sum((m - y) ** 2) + rows / 10 * m**2, np.ones(rows), 10 / 11)


def test_a_penalty_that_is_zero_at_the_start_and_shrinks_with_the_rows():
    check(lambda m, y: jnp.mean((m - y) ** 2) + 2**17 * m**2 / len(y), np.ones(2**20), 8 / 9)


@any_size
@any_method
@pytest.mark.parametrize("pattern", ["one in a hundred", "all but the last"])
def test_unlabelled_rows(repeats, options, pattern):
    rng, rows = np.random.default_rng(0), 4096 * repeats + 1
    y = rng.normal(3, 1, rows)
    labelled = rng.random(rows) < 0.01 if pattern[0] == "o" else np.arange(rows) < rows - 1

    def loss(m, batch):
        return jnp.mean((m - batch[0]) ** 2, where=batch[1])

    check(loss, (y, labelled), y[labelled].mean(), **options)


@any_method
def test_cox_regression_on_rows_sorted_by_time(options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    x = x[np.argsort(rng.exponential(np.exp(-x)))]

    def loss(beta, x):
        return jnp.mean(jnp.log(jnp.cumsum(jnp.exp(beta * x)[::-1])[::-1]) - beta * x)

    fit = minimize(loss, 0.0, x, **options)
    peer = PHReg(np.arange(1.0, 20_001), x[:, None])
    newton_step = peer.score(fit.params[None]) / peer.hessian(fit.params[None])
    assert fit.status == Status.CONVERGED
    assert abs(newton_step) < 1e-7
    assert fit.params == pytest.approx(1, abs=0.03)


def test_a_loss_that_closes_over_one_weight_per_row():
    y, weights = two_groups(2**19)
    check(lambda m, y: weighted(m, (y, weights)), y, 0.9)


def test_under_jit_the_wrong_objective_is_no_success():
    solve = jax.jit(lambda data: minimize(weighted, 0.0, data))
    assert solve(two_groups(4096)).params == pytest.approx(0.9)
    fit = solve(data := two_groups(2**20))
    assert fit.status == Status.STALLED
    assert "not a mean over rows" in fit.message
    assert fit.loss == pytest.approx(float(weighted(fit.params, data)))


def test_with_too_little_memory_a_mean_is_fitted_and_anything_else_refused(monkeypatch):
    monkeypatch.setattr("sqnjax.runtime._devices.memory_bytes", lambda: 2**23)
    data = two_groups(2**20)
    check(lambda m, batch: jnp.mean(batch[1] * (m - batch[0]) ** 2), data, 0.9)
    with pytest.raises(MemoryError, match=r"not a mean over rows.*Write it as a mean"):
        minimize(lambda m, batch: jnp.sum((m - batch[0]) ** 2), 0.0, data)


def test_a_masked_array_is_refused():
    hidden = np.ma.masked_equal([1.0, 2.0, 3.0, -9999.0], -9999)
    with pytest.raises(ValueError, match=r"data\['y'\] is a masked array.*filled"):
        minimize(lambda m, batch: jnp.mean((m - batch["y"]) ** 2), 0.0, {"y": hidden})
    assert minimize(lambda m, y: jnp.mean((m - y) ** 2), 0.0, hidden[:3]).params == 2
