import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from sqnjax.problems import _random, noisy_quadratic, sigmoid_svm


def test_splitmix64_matches_its_sequential_definition():
    state, expected, mask = 1234567, [], 2**64 - 1
    for _ in range(6):
        z = state = (state + 0x9E3779B97F4A7C15) & mask
        z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & mask
        z = ((z ^ z >> 27) * 0x94D049BB133111EB) & mask
        expected.append(z ^ z >> 31)
    assert _random.splitmix64(jnp.uint64(1234567), (2, 3)).ravel().tolist() == expected


@pytest.mark.parametrize("x64", [True, False])
def test_the_quadratics_noise_is_uniform_and_independent(x64):
    with jax.enable_x64(x64):
        problem = noisy_quadratic(jax.random.key(0), 5000, spectrum=(0.1, 1))
        noise = np.concatenate([problem.sample(jax.random.key(seed), 2) for seed in (0, 1)])
    assert scipy.stats.kstest(noise.ravel(), scipy.stats.uniform(-0.1, 0.2).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(noise) - np.eye(4)).max() < 0.06


def test_every_subset_is_equally_likely(key):
    subsets = jax.vmap(lambda row: _random.subset(row, 6))(jax.random.uniform(key, (15_000, 4)))
    counts = collections.Counter(map(frozenset, subsets.tolist()))
    assert [len(subset) for subset in counts] == [4] * 15
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize("size", [3, 40])
def test_the_quadratic_is_the_papers(size, key):
    problem, x = noisy_quadratic(key, 6, spectrum=(0.1, 1)), jnp.arange(6.0)
    batch = problem.sample(key, size)
    literal = np.mean(
        [x @ np.diag(problem.diagonal * (1 + xi)) @ x / 2 - problem.b @ x for xi in batch]
    )
    assert problem.loss(x, batch) == pytest.approx(literal)
    np.testing.assert_allclose(problem.gradient(x, batch), jax.grad(problem.loss)(x, batch))
    assert problem.within(0.01)(1.009 * problem.solution)
    assert not problem.within(0.01)(1.011 * problem.solution)


@pytest.mark.parametrize("protocol", ["rsg", "text"])
def test_the_svm_is_the_papers(protocol, key):
    problem, x = sigmoid_svm(key, 100, protocol=protocol), jax.random.normal(key, (100,))
    batch, u = problem.sample(key, 5000), np.zeros((5000, 100))
    np.put_along_axis(
        u, np.asarray(batch.indices), 1 if protocol == "rsg" else batch.values, axis=1
    )
    v = np.sign(u @ problem.truth)

    def literal(x):
        return jnp.mean(1 - jnp.tanh(v * (u @ x))) + 0.01 * x @ x

    assert ((u > 0).sum(axis=1) == 5).all()
    assert (problem.start.min() < 0) == (protocol == "rsg")
    assert problem.loss(x, batch) == pytest.approx(literal(x))
    np.testing.assert_allclose(problem.gradient(x, batch), jax.grad(literal)(x), atol=1e-12)
    assert problem.squared_gradient_norm(x, batch) == pytest.approx(
        jnp.sum(jax.grad(literal)(x) ** 2)
    )
    assert problem.error(x, batch) == pytest.approx(np.mean(np.sign(u @ x) != v))

    constants = problem.estimate_constants(key, batch)
    assert constants.lipschitz == pytest.approx(
        np.linalg.eigvalsh(2 * u.T @ u / 5000)[-1] + 0.02, 0.25
    )
    assert constants.distance == pytest.approx(
        (2 * literal(problem.start) / constants.lipschitz) ** 0.5
    )
    assert 0.3 < constants.sigma < 5**0.5  # no gradient's data term is longer than ‖u‖
    assert constants.step_size(1) == 1 / constants.lipschitz
    assert constants.step_size(10**6) == pytest.approx(constants.distance / constants.sigma / 1000)
