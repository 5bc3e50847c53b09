"""The optimizers against the literal transcription of the paper."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqnjax
from tests import reference
from tests.support import OPTIMIZERS, STRUCTURED, checks_of_grad


def convex(x, noise, np=np):
    return np.linspace(0.1, 3, len(x)) * (1 + noise) * x - 1


def nonconvex(x, noise, np=np):
    return -(1 + noise) * np.sin(x) + 0.2 * x


def alpha(k):
    return 2 / (30 + k)


def setting(n, steps):
    rng = np.random.default_rng(n)
    return rng.uniform(-0.5, 0.5, n), rng.uniform(-0.1, 0.1, (steps, n))


def iterates(tx, gradient, x, batches):
    def body(carry, batch):
        x, state = carry
        grad = gradient(x, batch, jnp)
        updates, state = tx.update(
            grad,
            state,
            x,
            gradient_fn=lambda x, batch: gradient(x, batch, jnp),
            batch=batch,
            grad=grad,
        )
        return (x + updates, state), x + updates

    (_, state), path = jax.lax.scan(body, (x, tx.init(x)), batches)
    return path, sqnjax.diagnostics(state)


@pytest.mark.parametrize("n", [7, STRUCTURED])
@pytest.mark.parametrize(
    ("method", "gradient"), [("sdbfgs", convex), ("sdbfgs", nonconvex), ("res", convex)]
)
def test_dense_methods(method, gradient, n):
    x, batches = setting(n, 120)  # three folds of the structured matrix
    tx = getattr(sqnjax, method)(
        sqnjax.harmonic_schedule(2, 30), delta=0.05, zeta=sqnjax.harmonic_schedule(0.1, 0)
    )
    path, counts = iterates(tx, gradient, x, batches)
    expected, damped = reference.dense_bfgs(
        gradient, x, batches, alpha, delta=0.05, zeta=lambda k: 0.1 / k, damped=method == "sdbfgs"
    )
    np.testing.assert_allclose(path, expected, atol=1e-8, rtol=0)
    assert (counts.damped_updates, counts.extra_gradients) == (damped, 120 + checks_of_grad(120))
    assert damped > 0 or gradient is convex


@pytest.mark.parametrize("first", [3.0, np.arange(1.0, 5), np.eye(4) + 0.5])
def test_initial_curvature(first):
    x, batches = setting(4, 20)
    path, _ = iterates(sqnjax.sdbfgs(0.1, initial_curvature=first), convex, x, batches)
    b = first if np.ndim(first) == 2 else np.eye(4) * first
    expected, _ = reference.dense_bfgs(
        convex, x, batches, lambda k: 0.1, delta=1e-3, zeta=lambda k: 1e-4, b=b
    )
    np.testing.assert_allclose(path, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("variant", ["long", "short"])
@pytest.mark.parametrize("gradient", [convex, nonconvex])
def test_scbb(gradient, variant):
    x, batches = setting(7, 150)
    tx = sqnjax.scbb(
        sqnjax.harmonic_schedule(2, 30),
        cycle_length=3,
        lambda_min=0.5,
        lambda_max=1.6,
        variant=variant,
    )
    path, counts = iterates(tx, gradient, x, batches)
    expected, bb_steps = reference.cyclic_bb(
        gradient, x, batches, alpha, q=3, low=0.5, high=1.6, variant=variant
    )
    np.testing.assert_allclose(path, expected, atol=1e-8, rtol=0)
    assert (counts.bb_steps, counts.extra_gradients) == (bb_steps, 50 + checks_of_grad(50))
    assert 0 < bb_steps < 50 if gradient is nonconvex else bb_steps == 50


def test_scale_by_absorbs_the_previous_step_on_the_current_batch_after_preconditioning():
    x, batches = setting(5, 40)
    path, _ = iterates(
        optax.chain(sqnjax.scale_by_sdbfgs(delta=0.05), optax.scale(-0.1)), nonconvex, x, batches
    )
    b, previous = np.eye(5), None
    for found, batch in zip(np.asarray(path), batches, strict=True):
        g = nonconvex(x, batch)
        new = x - 0.1 * (reference.solve(b, g) + 1e-4 * g)
        if previous is not None:
            b, _ = reference.bfgs_update(
                b, x - previous, g - nonconvex(previous, batch), 0.05, True
            )
        previous, x = x, new
        np.testing.assert_allclose(found, x, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_preconditioner_never_depends_on_the_current_batch(name):
    """Assumption AS.4."""
    tx = OPTIMIZERS[name](0.1)
    update = jax.jit(
        lambda g, state, x, batch: tx.update(
            g, state, x, gradient_fn=lambda x: convex(x, batch, jnp)
        )
    )

    @given(seed=st.integers(0, 1000))
    def check(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=4)
        state = tx.init(x)
        for batch, other in rng.uniform(-0.5, 0.5, (6, 2, 4)):
            g = convex(x, batch)
            alternative, _ = update(g, state, x, other)
            updates, state = update(g, state, x, batch)
            np.testing.assert_array_equal(updates, alternative)
            x = x + np.asarray(updates)

    check()
