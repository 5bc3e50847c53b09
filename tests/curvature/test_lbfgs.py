import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from sqnjax.curvature import damped_lbfgs
from sqnjax.curvature._lbfgs import plain_lbfgs
from tests import reference

ZERO, UNRAVEL = ravel_pytree({"a": jnp.zeros((2, 3)), "b": jnp.zeros(())})
N = len(ZERO)


def assert_applies(model, state, pairs, gamma):
    columns = [ravel_pytree(model.precondition(state, UNRAVEL(row)))[0] for row in np.eye(N)]
    expected = reference.lbfgs_inverse(pairs[-4:], gamma, N)
    np.testing.assert_allclose(columns, expected, atol=1e-10 * np.abs(expected).max())


def random_pairs():
    rng = np.random.default_rng(1)
    return [(s, s * rng.uniform(-2, 3, N)) for s in rng.normal(size=(14, N))]


def test_damped_matches_the_dense_matrix_from_empty_to_wrapped_around():
    model = damped_lbfgs(memory_size=4, delta=0.1)
    state, pairs, damped = model.init(UNRAVEL(ZERO)), [], 0
    assert_applies(model, state, pairs, 1.0)
    for s, y in random_pairs():
        state, info = model.absorb(state, UNRAVEL(s), UNRAVEL(y))
        gamma, y_bar = reference.damp_for_lbfgs(s, y, 0.1)
        pairs.append((s, y_bar))
        assert info.damped == (not np.array_equal(y, y_bar))
        assert_applies(model, state, pairs, gamma)
        damped += bool(info.damped)
    assert 0 < damped < 14


@pytest.mark.parametrize("average", [False, True])
def test_plain_matches_the_dense_matrix_and_skips_negative_curvature(average):
    model = plain_lbfgs(memory_size=4, shift=0.01, average_scale=average)
    state, pairs = model.init(UNRAVEL(ZERO)), []
    for s, y in random_pairs():
        state, info = model.absorb(state, UNRAVEL(s), UNRAVEL(y))
        y = y + 0.01 * s
        assert info.skipped == (s @ y <= 0)
        if not info.skipped:
            pairs.append((s, y))
            scale = np.mean([s @ y / (y @ y) for s, y in pairs[-4 if average else -1 :]])
            assert_applies(model, state, pairs, 1 / scale)
    assert 4 < len(pairs) < 14
