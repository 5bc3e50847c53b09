"""Each way in, against NumPy. CI also runs this file on the newest JAX, with XLA optimizing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from jax.sharding import Mesh, PartitionSpec

import sqnjax
from tests.fitting.support import regression, squares
from tests.support import STRUCTURED, bowl, descend, noisy_mean

X, Y = regression(9000, np.geomspace(1e-2, 1e2, 5))


def test_dense_bfgs_in_threads_equals_the_textbooks(key):
    curvatures, steps = np.geomspace(0.5, 5, STRUCTURED), 90
    problem = sqnjax.Problem(
        init=lambda key: jnp.ones(STRUCTURED),
        sample=lambda key, size: None,
        gradient=lambda x, _: curvatures * x,
    )
    runs = sqnjax.run(problem, sqnjax.sdbfgs(0.05), key=key, num_runs=2, max_steps=steps)
    x, b = np.ones(STRUCTURED), np.eye(STRUCTURED)
    for _ in range(steps):
        s = -0.05 * (np.linalg.solve(b, curvatures * x) + 1e-4 * curvatures * x)
        y, bs, x = (curvatures - 1e-3) * s, b @ s, x + s
        theta = 1 if s @ y >= 0.2 * s @ bs else 0.8 * s @ bs / (s @ bs - s @ y)
        r = theta * y + (1 - theta) * bs
        b += np.outer(r, r) / (s @ r) - np.outer(bs, bs) / (s @ bs) + 1e-3 * np.eye(STRUCTURED)
    np.testing.assert_allclose(runs.params, [x, x], atol=1e-9)


def test_runs_that_stop_at_different_steps(key):
    options = {"key": key, "max_steps": 400, "stop": lambda x: abs(x - 1).max() < 0.2}
    many = sqnjax.run(noisy_mean(), sqnjax.scbb(0.1), num_runs=6, **options)
    one = sqnjax.run(noisy_mean(), sqnjax.scbb(0.1), **options)
    assert (many.status == sqnjax.Status.CONVERGED).all()
    np.testing.assert_allclose(many.params[:1], one.params)


def test_a_line_search_on_each_device():
    split, mesh = PartitionSpec("d"), Mesh(jax.devices()[:2], ("d",))

    def fit(x):
        return descend(optax.chain(sqnjax.ssbroyden()), bowl, x, 12)[0][-1]

    both = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=split, out_specs=split))
    np.testing.assert_allclose(both(jnp.arange(6.0)), 1, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"memory_size": 9}])
def test_a_bounded_fit_of_sparse_data(options):
    x = X * np.array([1, -1, 1, -1, 1]) * (abs(X) > X.std(axis=0))
    data = scipy.sparse.csr_array(x), Y
    fit = sqnjax.minimize(squares, np.zeros(5), data, bounds=(0, None), **options)
    assert fit.status == sqnjax.Status.CONVERGED
    np.testing.assert_allclose(fit.params, scipy.optimize.nnls(x, Y)[0], rtol=1e-6)


def test_a_fit_from_a_file_and_its_errors(tmp_path):
    np.save(tmp_path / "x.npy", X)
    data = np.load(tmp_path / "x.npy", mmap_mode="r"), Y
    fit, inverse = sqnjax.minimize(squares, np.zeros(5), data), np.linalg.pinv(X)
    np.testing.assert_allclose(fit.params, inverse @ Y, rtol=1e-9)
    expected = np.linalg.norm(inverse * (X @ (inverse @ Y) - Y), axis=1)
    np.testing.assert_allclose(sqnjax.standard_errors(squares, fit.params, data), expected)


def test_an_expectation(key):
    fit = sqnjax.minimize_expectation(noisy_mean(), key=key, tolerance=1e-3)
    assert fit.status == sqnjax.Status.CONVERGED
    assert np.sum((fit.params - 1) ** 2) / 2 < 1e-3
