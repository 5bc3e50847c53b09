"""Each way that a fit can end is told truly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from sqnjax import Status, minimize
from tests.fitting.support import least_loss, logit, regression, squares, with_intercept

X, Y = regression(300, np.ones(3))
both_dtypes = pytest.mark.parametrize("x64", [True, False])
any_method = pytest.mark.parametrize("options", [{}, {"memory_size": 10}], ids=["dense", "batched"])


@both_dtypes
@pytest.mark.parametrize("extra", [X[:, 0], X @ [1e3, -0.3, 7], 0 * Y], ids=["copy", "mix", "zero"])
def test_collinear_columns_converge_and_say_so(extra, x64):
    with jax.enable_x64(x64):
        fit = minimize(squares, np.zeros(4), (np.column_stack([X, extra]), Y))
    assert fit.status == Status.CONVERGED
    assert "undetermined" in fit.message
    assert fit.loss == pytest.approx(least_loss(X, Y), rel=1e-5)
    assert np.abs(fit.params).max() < 10


@both_dtypes
@pytest.mark.parametrize("seed", range(4))
def test_softmax_intercepts_do_not_drift_together(seed, x64):
    labels = np.random.default_rng(seed).integers(0, 4, 300)

    def loss(w, batch):
        losses = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w[1:] + w[0], batch[1])
        return losses.mean() + 0.01 * jnp.sum(w[1:] ** 2)

    with jax.enable_x64(x64):
        fit = minimize(loss, np.zeros((4, 4)), (X, labels))
    assert fit.status == Status.CONVERGED
    assert "undetermined" in fit.message
    assert np.abs(fit.params).max() < 1


@both_dtypes
def test_complete_separation_is_no_convergence(x64):
    with jax.enable_x64(x64), pytest.warns(RuntimeWarning, match="separation"):
        fit = minimize(logit, np.zeros(3), (X, X @ [1, 2, 3] > 0))
    assert fit.status == Status.STALLED


@both_dtypes
def test_a_level_with_one_outcome_is_named_as_separation(x64):
    labels = (Y > 0) & (np.arange(300) >= 5)
    with jax.enable_x64(x64), pytest.warns(RuntimeWarning, match="undetermined.*separation"):
        fit = minimize(logit, np.zeros(5), (with_intercept(X, np.arange(300) < 5), labels))
    rest = minimize(logit, np.zeros(4), (with_intercept(X)[5:], labels[5:]))
    assert fit.status == Status.CONVERGED
    assert fit.loss == pytest.approx(float(rest.loss) * 295 / 300, rel=1e-5 if not x64 else 1e-12)


def decay(p, t):
    return jnp.mean((p[0] * (1 - jnp.exp(-p[1] * t)) - 5 * (1 - jnp.exp(-0.3 * t))) ** 2)


@pytest.mark.parametrize("rate", [50, 1000])
def test_it_walks_off_a_plateau_that_has_an_edge(rate):
    fit = minimize(decay, np.array([1.0, rate]), np.arange(1.0, 11))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, [5, 0.3])


@any_method
def test_a_plateau_with_no_edge_in_sight(options):
    with pytest.warns(RuntimeWarning, match="plateau"):
        fit = minimize(lambda x: 1 - jnp.exp(-jnp.sum((x - 500) ** 2)), np.ones(2), **options)
    assert fit.status == Status.STALLED


@any_method
@pytest.mark.parametrize(
    ("loss", "least"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, -0.25),
        (lambda x: (x[0] * x[1] - 1) ** 2, 0),
        (lambda x: x[0] ** 2 + x[1] ** 3 + x[1] ** 4, -27 / 256),
    ],
    ids=["saddle", "product", "inflection"],
)
def test_a_start_with_no_gradient_is_not_taken_for_a_minimum(loss, least, options):
    fit = minimize(loss, np.zeros(2), **options)
    assert fit.status == Status.CONVERGED
    assert fit.loss == pytest.approx(least, abs=1e-12)


@both_dtypes
@pytest.mark.parametrize(
    ("loss", "start", "answer"),
    [
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], 1),
        (lambda x: jnp.sum(x**2), [3, -4], 0),
        (lambda x: jnp.sum(x**2), [0, 0], 0),
        (lambda x: jnp.sum(x**4), [3, -4], 0),
        (lambda x: jnp.sum((x - 1) ** 4), [0, 0], 1),
        (lambda x: 1e7 + jnp.sum(jnp.cosh(x - 1)), [0, 3], 1),
        (lambda x: jnp.sum(jnp.exp(x) - x), [60, -60], 0),
        (lambda x: jnp.sum(jnp.sqrt(1 + (x - 1) ** 2)), [1e4, 0], 1),
        (lambda x: jnp.sum((x / 1e6 - 1) ** 2), [1e-9, 1], 1e6),
        (lambda x: jnp.sum(x - jnp.log(x)), [1e3, 1e-3], 1),
    ],
)
def test_a_right_answer_says_converged(loss, start, answer, x64):
    with jax.enable_x64(x64):
        fit = minimize(loss, np.array(start, float))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, answer, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda x: jnp.sum(x), "no minimum"),
        (lambda x: -jnp.sum(x**2), "no minimum"),
        (lambda x: jnp.sum(jnp.abs(x - np.pi)) + jnp.abs(x[0]) / 3, "not smooth"),
        (lambda x: jnp.sum(jnp.where(x > 0.5, x**2, jnp.nan)), "edge of its domain"),
    ],
)
def test_a_loss_with_no_smooth_minimum_stalls(loss, words):
    with pytest.warns(RuntimeWarning, match=words):
        fit = minimize(loss, np.ones(2))
    assert fit.status == Status.STALLED
    assert np.isfinite(fit.loss)
    assert fit.loss < loss(np.ones(2))


def test_only_a_limit_that_the_user_did_not_set_warns(monkeypatch):
    data = X, 1.0 * (Y > 0)
    assert minimize(logit, np.zeros(3), data, max_epochs=3).status == Status.OUT_OF_BUDGET
    monkeypatch.setattr("sqnjax.fitting.methods.on_data._planning._DEFAULT_BATCHED_EPOCHS", 5)
    with pytest.warns(RuntimeWarning, match="default limit"):
        assert minimize(logit, np.zeros(3), data, batch_size=9).status == Status.OUT_OF_BUDGET


def test_a_fit_saved_with_its_status_alone_has_a_message():
    fit = minimize(squares, np.zeros(3), (X, Y), max_epochs=1)
    del fit.history.metrics["ending"]
    assert fit.message == "Out of budget: raise max_epochs to go further."
