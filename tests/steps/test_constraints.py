import functools

import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from hypothesis import strategies
from sklearn.linear_model import Lasso

import sqnjax
from sqnjax import Status, minimize, minimize_expectation
from tests.fitting.support import logit, regression, squares, with_intercept

METHODS = {"dense": {}, "limited": {"memory_size": 20}}


def raw_table(seed, rows=300, columns=8):
    """Correlated columns far from zero, whose units span six orders of magnitude."""
    rng = np.random.default_rng(seed)
    x = (
        rng.normal(size=(rows, columns))
        + 3 * rng.normal(size=(rows, 1))
        + rng.normal(size=columns) * 5
    )
    y = x @ rng.normal(size=columns) + rng.normal(size=rows)
    return x * 10 ** rng.uniform(-3, 3, columns), y


def guarded(w, batch):
    return squares(eqx.error_if(w, (w < 0).any(), "outside the bounds"), batch)


@pytest.mark.parametrize("method", METHODS)
@hypothesis.given(seed=strategies.integers(0, 999))
@hypothesis.settings(max_examples=8)
def test_nonnegative_least_squares_equals_scipys(method, seed):
    x, y = raw_table(seed)
    fit = minimize(guarded, -np.ones(8), (x, y), bounds=(0, None), **METHODS[method])
    lengths = np.linalg.norm(x, axis=0)
    expected = scipy.optimize.nnls(x / lengths, y)[0] / lengths
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rows", "positive"), [(200, False), (200, True), (12, False)])
def test_the_lasso_equals_scikit_learns_with_the_same_zeros(method, rows, positive):
    x, y = regression(rows, np.geomspace(0.1, 10, 20))
    bounds = (0, None) if positive else None
    fit = minimize(squares, np.zeros(20), (x, y), l1=0.6, bounds=bounds, **METHODS[method])
    peer = Lasso(0.3, fit_intercept=False, positive=positive, tol=1e-15, max_iter=10**6).fit(x, y)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, peer.coef_, rtol=1e-5, atol=0)
    assert fit.loss == pytest.approx(squares(peer.coef_, (x, y)) + 0.6 * abs(peer.coef_).sum())


@pytest.mark.slow
def test_many_parameters_and_rows_meet_the_conditions_for_a_minimum():
    x, y = regression(9000, np.ones(1100))
    data, strength = (x, y > 0), 8e-3
    fit = minimize(logit, np.zeros(1100), data, l1=strength, bounds=(None, 0.03))
    w, gradient = np.asarray(fit.params), np.asarray(jax.grad(logit)(fit.params, data))
    inside = (w != 0) & (w < 0.03)
    assert fit.status == Status.CONVERGED
    assert min((w == 0).sum(), (w == 0.03).sum(), inside.sum()) > 50
    np.testing.assert_allclose(gradient[inside], -strength * np.sign(w[inside]), atol=1e-8)
    assert abs(gradient[w == 0]).max() <= strength
    assert gradient[w == 0.03].max() <= -strength


def test_l1_on_rare_and_collinear_dummies():
    rng = np.random.default_rng(0)
    levels = np.column_stack([rng.zipf(1.3, 4000) % 1200, 1200 + rng.integers(100, size=4000)])
    x = scipy.sparse.csr_array((np.ones(8000), levels.ravel(), np.arange(0, 8001, 2)), (4000, 1300))
    y = x @ rng.normal(size=1300) > rng.logistic(size=4000)
    fit = minimize(logit, np.zeros(1300), (x, y), l1=1e-4)
    w = np.asarray(fit.params)
    gradient = x.T @ (scipy.special.expit(x @ w) - y) / 4000
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(gradient[w != 0], -1e-4 * np.sign(w[w != 0]), atol=1e-9)
    assert abs(gradient).max() <= 1e-4 + 1e-9


def test_a_prefix_of_the_parameters_and_a_frozen_one():
    def loss(p):
        return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(p))

    params = {"a": np.zeros((2, 3), np.float32), "b": [0.0, 0.0], "c": 0.0, "z": 0j.real}
    lower = {"a": None, "b": [None, 3.0], "c": 0.1, "z": None}
    upper = {"a": [0.3, None, 1], "b": None, "c": 0.1, "z": None}
    fit = minimize(loss, params, bounds=(lower, upper), l1={"a": 0, "b": 1, "c": None, "z": 9})
    assert fit.params["a"].tolist() == [[np.float32(0.3), pytest.approx(2), 1]] * 2
    assert fit.params["b"] == [pytest.approx(1.5), 3]
    assert (fit.params["c"], fit.params["z"], fit.status) == (0.1, 0, Status.CONVERGED)


@pytest.mark.parametrize(
    ("loss", "start", "expected"),
    [
        (lambda x: x[0] - 2 * x[1], [0.5, 0.5], [0, 1]),
        (lambda x: -jnp.sum(x**2), [0.0, 0.0], [1, 1]),  # a maximum, in a corner
        (lambda x: jnp.sum((x + 1) ** 2), [0.0, 0.0], [0, 0]),
        (lambda x: jnp.sum(x * jnp.log(x) + x), [1.0, 1.0], [np.exp(-2)] * 2),
        (lambda x: jnp.sum(x**1.5 + x), [1.0, 0.5], [0, 0]),
        (lambda x: 100 * (x[1] - 4 * x[0] ** 2) ** 2 + (x[0] + 1) ** 2, [1.0, 0.0], [0, 0]),
    ],
)
def test_awkward_losses_on_the_unit_square(loss, start, expected):
    fit = minimize(loss, np.array(start), bounds=(0, 1))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, expected, rtol=1e-7, atol=1e-12)


def test_differences_of_gradients_stay_within_the_bounds():
    seen = []

    @jax.custom_vjp
    def loss(x):
        return jnp.sum((x - np.array([-1, 0.3, 2])) ** 2)

    def backward(x, scale):
        jax.debug.callback(seen.append, x)
        return (jax.pure_callback(lambda x: 2 * (x - np.array([-1, 0.3, 2])), x, x) * scale,)

    loss.defvjp(lambda x: (loss(x), x), backward)
    fit = minimize(loss, np.zeros(3), bounds=(0, np.array([1, 1, 0])))
    np.testing.assert_allclose(fit.params, [0, 0.3, 0])
    assert (np.min(seen), np.max(seen, axis=0)[2]) == (0, 0)


def test_a_path_of_strengths_compiles_once(compilations):
    x, y = raw_table(0)
    data, w, zeros = (with_intercept(*x.T), y), np.zeros(9), []
    for index, strength in enumerate(np.geomspace(1e5, 1e-4, 10)):
        if index == 2:
            compilations.clear()
        fit = minimize(
            squares, w, data, l1=strength * (np.arange(9) > 0), bounds=(-1e4 - index, None)
        )
        w = fit.params
        zeros.append(int((np.asarray(w) == 0).sum()))
    assert compilations == []
    assert (zeros[0], zeros[-1]) == (8, 0)


@pytest.mark.parametrize("method", METHODS)
def test_strengths_under_jit_and_vmap(method):
    data = regression(100, np.ones(4))

    def solve(strength):
        return minimize(
            squares, np.zeros(4), data, l1=strength, bounds=(None, 0.7), **METHODS[method]
        )

    fits = jax.jit(jax.vmap(solve))(jnp.array([0.1, 1.8, -1.0]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.DIVERGED]
    np.testing.assert_allclose(fits.params[1], solve(1.8).params, rtol=1e-6)


@pytest.mark.parametrize(("n", "gradient_only"), [(6, False), (6, True), (240, False)])
def test_an_expectation(n, gradient_only, key):
    centre, scales = np.resize([-1, 0.02, 0.6, 3], n), np.geomspace(1, 3, n)

    def loss(x, noise):
        x = eqx.error_if(x, (x < -0.5).any() | (x > 1).any(), "outside the bounds")
        return jnp.mean((x - centre - 0.3 * noise) ** 2 @ scales) / 2

    problem = sqnjax.Problem(
        init=lambda key: jnp.full(n, 2.0),
        sample=lambda key, size: jax.random.normal(key, (size, n)),
        **{"gradient": jax.grad(loss)} if gradient_only else {"loss": loss},
    )
    fit = minimize_expectation(
        problem, key=key, bounds=(-0.5, 1), l1=0.2 * scales, tolerance=n * 1e-4
    )
    expected = np.resize([-0.5, 0, 0.4, 1], n)
    assert fit.status == Status.CONVERGED
    assert scales @ (fit.params - expected) ** 2 / 2 <= n * 1e-4
    np.testing.assert_array_equal(fit.params[expected != 0.4], expected[expected != 0.4])


def test_an_expectation_whose_minimum_is_a_corner(key):
    problem = sqnjax.Problem(
        init=lambda key: jnp.ones(2),
        sample=lambda key, size: jax.random.normal(key, (size, 2)) - 3,
        loss=lambda x, batch: jnp.mean((x - batch) ** 2),
    )
    solve = functools.partial(minimize_expectation, problem, key=key, bounds=(0, None))
    assert ((fit := solve()).params.tolist(), fit.status) == ([0, 0], Status.CONVERGED)
    assert jax.eval_shape(solve).params.shape == (2,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, {"w": [2, 0]})}, r"params\['w'\]\[1\] are 1 and 0"),
        ({"bounds": (np.nan, 1)}, "no NaN"),
        ({"bounds": (np.inf, None)}, "lower ≤ upper"),
        ({"bounds": 0}, r"pair \(lower, upper\)"),
        ({"bounds": ({"v": 0}, None)}, "does not match params"),
        ({"bounds": (np.zeros(3), None)}, r"broadcast to shape \(2,\)"),
        ({"l1": -1}, "not negative"),
        ({"l1": np.nan}, "finite"),
        ({"l1": "strong"}, "Pass numbers"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(lambda p: p["w"] @ p["w"], {"w": np.ones(2)}, **options)
