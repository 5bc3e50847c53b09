"""Each way that a fit can end is told truly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import HuberRegressor, QuantileRegressor

from experiments.benchmarks.accuracy.generated import judged
from experiments.problems.generated import FAMILIES, Case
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


def test_a_peak_that_the_start_never_feels_is_a_plateau():
    def loss(p, t):
        truth = 200 * jnp.exp(-((t - 160) ** 2) / 128) + 5
        return jnp.mean((p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3] - truth) ** 2)

    with pytest.warns(RuntimeWarning, match="plateau"):
        assert minimize(loss, np.ones(4), np.linspace(100, 200, 50)).status == Status.STALLED


@pytest.mark.parametrize("seed", range(4))
def test_a_mixture_whose_components_start_alike_is_pulled_apart(seed):
    def loss(p, y):
        each = jax.scipy.stats.norm.logpdf(y[:, None], p[1], jnp.exp(p[2]))
        return -jax.nn.logsumexp(jax.nn.log_softmax(p[0]) + each, axis=1).mean()

    y = np.random.default_rng(seed).normal(size=1000) + np.repeat([-1, 4], [300, 700])
    with jax.enable_x64(False):
        fit = minimize(loss, np.zeros((3, 2)), y)
    np.testing.assert_allclose(np.sort(fit.params[1]), [-1, 4], atol=0.3)


@pytest.mark.parametrize("options", [{}, {"bounds": (None, 1e4)}])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_quantile_regression_reaches_the_linear_programs_optimum(level, options):
    def loss(w, batch):
        errors = batch[1] - batch[0] @ w
        return jnp.mean(jnp.maximum(level * errors, (level - 1) * errors))

    x, y = with_intercept(X * [1, 30, 0.1]), 1000 + 50 * Y
    peer = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False).fit(x, y)
    with pytest.warns(RuntimeWarning, match="kink.*usually the minimum"):
        fit = minimize(loss, np.zeros(4), (x, y), **options)
    assert fit.loss == pytest.approx(float(loss(peer.coef_, (x, y))), rel=1e-6)


def test_hubers_loss_with_a_scale_far_from_its_start():
    def loss(p, batch):
        scale = jnp.exp(p[4])
        errors = (batch[0] @ p[:3] + p[3] - batch[1]) / scale
        return scale + 2 * scale * optax.huber_loss(errors, delta=1.35).mean()

    fit = minimize(loss, np.zeros(5), (X, 1000 + 100 * Y))
    peer = HuberRegressor(alpha=0, tol=1e-9).fit(X, 1000 + 100 * Y)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params[:4], [*peer.coef_, peer.intercept_], rtol=1e-4)


@any_method
def test_a_loss_with_only_forward_derivatives(options):
    def loss(w):
        powers = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, w * c[1]), (1, w))[1]
        return jnp.sum((powers - np.array([8, 27])) ** 2)

    np.testing.assert_allclose(minimize(loss, np.ones(2), **options).params, [2, 3])


@pytest.mark.parametrize("seed", range(2000, 2000 + len(FAMILIES)))
def test_a_generated_fit_makes_no_false_claim(seed):
    case = Case.of(seed)
    is_slow = FAMILIES[case.family].kind == "network"
    verdict = judged(case._replace(options="few epochs" if is_slow else "defaults"))
    assert (verdict.is_false, verdict.overrun) == (False, False)
