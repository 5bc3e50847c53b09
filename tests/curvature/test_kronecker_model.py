import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sqnjax
from tests.support import all_finite, descend

MODEL = sqnjax.curvature.kronecker(memory_size=3)


@jax.jit
def inverse_after(steps, changes):
    state = jax.lax.scan(
        lambda state, pair: MODEL.absorb(state, *pair), MODEL.init(steps[0]), (steps, changes)
    )[0]
    units = jnp.eye(12).reshape(12, 3, 4)
    return jax.vmap(MODEL.precondition, (None, 0))(state, units).reshape(12, 12), state


@given(seed=st.integers(0, 99), size=st.sampled_from([0, 1e-200, 1e-6, 1, 1e6, 1e200]))
def test_any_pairs_leave_it_symmetric_and_positive_definite(seed, size):
    steps, changes = np.random.default_rng(seed).normal(size=(2, 14, 3, 4))
    inverse, state = inverse_after(steps, size * changes)
    assert all_finite(state)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9 * np.abs(inverse).max())
    assert np.linalg.eigvalsh(inverse)[0] > 0


def test_it_meets_the_newest_secant_equation():
    steps = np.random.default_rng(0).normal(size=(14, 3, 4))
    changes = steps * np.linspace(1, 2, 4)
    inverse, _ = inverse_after(steps, changes)
    np.testing.assert_allclose(inverse @ changes[-1].ravel(), steps[-1].ravel(), atol=1e-10)


def test_it_learns_a_kronecker_hessian_that_is_far_larger_than_its_memory():
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 30, n) for n in (10, 12)
    )

    def remaining(model):
        def loss(w):
            return jnp.sum((left.T @ (w - 1) @ right) ** 2)

        return loss(descend(sqnjax.with_line_search(model), loss, jnp.zeros((10, 12)), 200)[0][-1])

    assert remaining(MODEL) < 1e-4 * remaining(sqnjax.curvature.scaled_lbfgs(memory_size=3))
