import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import LogisticRegression

from sqnjax import Status, minimize
from tests.fitting.support import resumed_from_release


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def uneven(x):
    """Curvatures from 1 to 1e8, with neighbours coupled."""
    z = 10 ** jnp.linspace(0, 4, len(x)) * x - 1
    return z @ z + jnp.sum(jnp.diff(z) ** 2) + 3


@pytest.mark.parametrize("size", [40, 1001])
def test_a_long_valley_on_either_side_of_the_dense_limit(size):
    fit = minimize(valley, np.zeros(size))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, 1, rtol=1e-9)
    assert fit.sfo_calls < 12 * size
    assert (np.diff(fit.history.metrics["loss"]) <= 0).all()


@pytest.mark.slow
def test_scales_are_learned_from_python_under_jit_and_from_several_starts():
    start = np.zeros(1200)
    fits = minimize(uneven, start), jax.jit(lambda x: minimize(uneven, x))(start)
    for fit in *fits, minimize(uneven, lambda key: jax.random.normal(key, (1200,)), num_starts=2):
        assert (fit.status == Status.CONVERGED).all()
        np.testing.assert_allclose(fit.params * 10 ** np.linspace(0, 4, 1200), 1, rtol=1e-6)
    assert fits[0].sfo_calls < 1000  # plain L-BFGS takes tens of thousands


@pytest.mark.parametrize("size", [50, 1100])
@pytest.mark.parametrize("epochs", [1, 2, 9, 150, 400])
def test_the_budget_holds(size, epochs):
    fit = minimize(valley, np.zeros(size), max_epochs=epochs)
    assert fit.sfo_calls <= epochs
    assert fit.loss == pytest.approx(float(valley(fit.params)), rel=1e-13, abs=1e-20)
    assert (fit.status == Status.CONVERGED) <= (fit.loss < 1e-20)


@pytest.mark.parametrize("size", [40, 1100])
def test_bounds_and_l1(size):
    centres = np.sin(np.arange(size))

    def loss(x):
        return jnp.sum((x - centres) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    both = jax.jit(jax.value_and_grad(lambda x: loss(x) + 0.3 * x.sum()))
    options = {"ftol": 0, "gtol": 1e-12}
    start, box = np.zeros(size), [(0, 0.4)] * size
    theirs = scipy.optimize.minimize(both, start, jac=True, bounds=box, options=options)
    fit = minimize(loss, start, bounds=(0, 0.4), l1=0.3)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, theirs.x, atol=1e-6)


FITS = {
    "in_turn": functools.partial(minimize, valley, np.zeros(40)),
    "full_batch": functools.partial(minimize, uneven, np.zeros(1100)),
}


@pytest.mark.parametrize("name", FITS)
def test_a_resumed_fit_is_the_one_that_never_stopped(name, tmp_path):
    fit, whole = FITS[name], FITS[name]()
    first = fit(checkpoint=tmp_path, callback=lambda fit: fit.steps >= 20)
    assert first.status == Status.OUT_OF_BUDGET
    released = [
        resumed_from_release(fit, f"{x}/{name}", tmp_path / x) for x in ("fits-2", "fits-3")
    ]
    for resumed in *released, fit(checkpoint=tmp_path):
        assert resumed.status == Status.CONVERGED
        np.testing.assert_allclose(resumed.params, whole.params, rtol=1e-7)
    assert pickle.loads(pickle.dumps(resumed)).message == whole.message


@pytest.mark.parametrize("rows", [3000, 300_000])  # the second is shared among threads
def test_one_hot_rows_with_rare_levels_take_few_passes(rows):
    random = np.random.default_rng(1)
    levels = random.zipf(1.2, (rows, 2)) % 6000 + [0, 6000]
    x = scipy.sparse.csr_array((np.ones(2 * rows), levels.ravel(), 2 * np.arange(rows + 1)))
    y = np.asarray(x @ random.normal(size=x.shape[1]) > random.logistic(size=rows), float)

    def loss(w, batch):
        errors = optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1])
        return errors.mean() + w @ w / (2 * rows)

    peer = LogisticRegression(solver="newton-cg", tol=1e-9, fit_intercept=False).fit(x, y)
    least = float(loss(peer.coef_[0], (x, y)))
    fit = minimize(
        loss, np.zeros(x.shape[1]), (x, y), callback=lambda fit: fit.loss < least * (1 + 1e-8)
    )
    assert fit.loss == pytest.approx(least, rel=1e-8)
    assert fit.sfo_calls < 120 * rows


@pytest.mark.parametrize("power", [2, 3])
def test_a_crawl_toward_a_singular_zero_ends(power):
    def loss(x):
        return (x[0] - x[1] ** 2) ** 2 + x[1] ** (4 * power)

    with pytest.warns(RuntimeWarning, match="a loss below 1e-16"):
        fit = minimize(loss, np.array([2.0, 1.0]))
    assert fit.loss < 1e-16
    assert fit.steps < 3000
