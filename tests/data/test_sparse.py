import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import sqnjax
from sqnjax import Status, minimize
from sqnjax.core._trees import nbytes
from sqnjax.data._slicing import take
from sqnjax.data._validation import checked
from tests.fitting.support import squares


def uneven(rows, columns, long_rows=5):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 3 / columns)
    x[rng.choice(rows, long_rows)] = rng.normal(size=(long_rows, columns))
    return x, x @ np.ones(columns) + rng.normal(size=rows)


KINDS = {
    "csr_matrix": scipy.sparse.csr_matrix,
    "csc_array": scipy.sparse.csc_array,
    "dok_array": scipy.sparse.dok_array,
    "BCOO": lambda x: BCOO.fromdense(x, nse=np.count_nonzero(x) + 3),
    "batched BCOO": lambda x: BCOO.fromdense(x, n_batch=1),
    "BCSR": BCSR.fromdense,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_dense_answer(kind):
    x, y = uneven(200, 30)
    fit = minimize(squares, np.zeros(30), (KINDS[kind](x), y))
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x, y)[0], rtol=1e-7)


def test_a_traced_matrix():
    x, y = uneven(200, 30)
    fit = jax.jit(lambda x: minimize(squares, np.zeros(30), (x, y)))(KINDS["BCOO"](x))
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x, y)[0], rtol=1e-7)


def test_any_batch_multiplies_vectors_and_matrices():
    x = uneven(400, 300, long_rows=30)[0]
    rows, w = jax.device_put(checked(scipy.sparse.csr_array(x))), x[:3].T + 1
    by_length = np.argsort(np.count_nonzero(x, axis=1))

    @jax.jit
    def products(picked):
        batch = take(rows, picked)
        return batch @ w, batch @ w[:, 0], batch.sum(0), batch.toarray()

    for long_rows in 0, 1, 3, 8:
        picked = np.append(by_length[: 8 - long_rows], [by_length[-1]] * long_rows).astype(int)
        dense = x[picked]
        for found, expected in zip(
            products(picked), (dense @ w, dense @ w[:, 0], dense.sum(0), dense), strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=1e-10)


def test_memory_follows_the_nonzeros_when_one_row_is_long():
    x = scipy.sparse.vstack([scipy.sparse.eye_array(50_000), np.ones((1, 50_000))]).tocsr()
    problem = sqnjax.problems.finite_sum(squares, jnp.zeros(50_000), (x, np.ones(50_001)))
    program = jax.jit(
        lambda problem, w: jax.grad(squares)(w, problem(jax.random.key(0), 1000))
    ).lower(problem.sample, jnp.zeros(50_000))
    assert nbytes(checked(x)) < 40 * x.nnz
    assert program.compile().memory_analysis().temp_size_in_bytes < 40 * x.nnz


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 3])
def test_batches_chunks_and_a_mesh(devices):
    x, y = uneven(9001, 40)
    mesh = jax.make_mesh((devices,), ("d",), devices=jax.devices()[:devices])
    fit = minimize(squares, np.zeros(40), (scipy.sparse.csr_array(x), y), memory_size=9, mesh=mesh)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x, y)[0], rtol=1e-6)


def test_a_finite_sum_sees_the_batches_of_the_dense_one(key):
    x, y = uneven(100, 30)
    options = {"key": key, "num_runs": 3, "batch_size": 4, "max_steps": 30}
    ends = [
        sqnjax.run(
            sqnjax.problems.finite_sum(squares, np.zeros(30), (each, y)), optax.sgd(0.01), **options
        ).params
        for each in (x, scipy.sparse.csr_array(x))
    ]
    np.testing.assert_allclose(*ends, atol=1e-12)


def test_faults_are_explained():
    x = np.eye(4)
    with pytest.raises(TypeError, match="Multiply it with @"):
        minimize(lambda w, batch: jnp.dot(batch, w).sum(), np.zeros(4), scipy.sparse.csr_array(x))
    x[2, 3] = np.nan
    with pytest.raises(ValueError, match="first in row 2"):
        minimize(squares, np.zeros(4), (scipy.sparse.csr_array(x), np.ones(4)))
