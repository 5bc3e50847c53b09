"""Inputs that break other quasi-Newton optimizers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from tests.support import (
    ALIASES,
    EVERY_OPTIMIZER,
    STRUCTURED,
    all_finite,
    bowl,
    case,
    descend,
    step,
)

every_state = pytest.mark.parametrize(
    ("name", "n"), [*((name, 3) for name in EVERY_OPTIMIZER), ("sdbfgs", STRUCTURED)]
)


def half_square(x):
    return jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    ("name", "n"), [*(case(name, 3) for name in EVERY_OPTIMIZER), ("sdbfgs", STRUCTURED)]
)
def test_tiny_starts_and_10_000_steps_past_convergence_in_float32(name, n):
    tx = EVERY_OPTIMIZER[name](
        lambda count: jnp.where(count < 5, 0, 0.3)
    )  # with a warm-up at rate 0
    weights = jnp.linspace(0.5, 1.5, n, dtype=jnp.float32)
    solve = jax.jit(lambda x, at: descend(tx, lambda x: half_square(weights * (x - at)), x, 10_000))
    for start, optimum in [
        (1e-10, 0),
        (1e-15, 0),
        (1e-20, 0),
        (1e-25, 0),
        (0, 0),
        (3, 0),
        (3, 0.7),
    ]:
        path, state = solve(jnp.full(n, start, jnp.float32), jnp.float32(optimum))
        counts = sqnjax.diagnostics(state)
        assert all_finite((path, state))
        # sqn learns its first scale from the gradient's square, which underflows at the last start.
        share = 1 if (name, start) == ("sqn", 1e-25) else 1e-5
        assert np.abs(path[-1] - optimum).max() <= share * start
        # Steps toward zero underflow. Elsewhere, and for sqn's probes, a pair is made long enough.
        if optimum == 0 and name != "sqn":
            assert counts.skipped_pairs > counts.pairs / 2
        assert counts.failed_solves == 0


@every_state
def test_a_linear_loss_gives_finite_descent_steps(name, n):
    path, state = descend(EVERY_OPTIMIZER[name](0.1), jnp.sum, jnp.zeros(n, jnp.float32), 200)
    assert all_finite((path, state))
    assert (np.diff(path.sum(axis=1)) < 0).all()


@pytest.mark.parametrize(
    "name", [name for name in EVERY_OPTIMIZER if "sd" in name or "scbb" in name]
)
def test_damped_models_descend_from_a_maximum_of_cos(name):
    # Dense BFGS takes steps of up to α/δ while the curvature is negative.
    path, _ = descend(EVERY_OPTIMIZER[name](0.002), jnp.cos, jnp.array(0.1), 10_000)
    path = np.append(0.1, path)
    assert (np.diff(path) * -np.sin(path[:-1]) <= 0).all()
    assert path[-1] == pytest.approx(np.pi, abs=1e-3)


@every_state
def test_a_loss_that_fails_at_one_end_leaves_the_curvature_alone(name, n):
    tx = EVERY_OPTIMIZER[name](0.1)

    @jax.jit
    def update(x, state, factor):
        grad = jax.grad(bowl)(x)
        updates, state = tx.update(grad, state, x, value_fn=lambda x: factor * bowl(x), grad=grad)
        return x + updates, state

    x, state = jnp.zeros(n), tx.init(jnp.zeros(n))
    for _ in range(4):
        x, state = update(x, state, 1.0)
    before, skipped = optax.tree.get(state, "curvature"), sqnjax.diagnostics(state).skipped_pairs
    for bad in np.nan, np.nan, np.inf, np.inf:
        x, state = update(x, state, bad)
    chex.assert_trees_all_equal(optax.tree.get(state, "curvature"), before)
    assert sqnjax.diagnostics(state).skipped_pairs > skipped
    assert all_finite((x, state))


@pytest.mark.parametrize("name", ALIASES)
def test_a_huge_finite_change_in_gradient_does_not_poison_the_state(name):
    tx, x = ALIASES[name](1e-3), jnp.ones(3, jnp.float32)
    huge = jax.tree_util.Partial(lambda p: 1e18 * jnp.roll(p, 1) * x.at[0].set(0))
    state, update = tx.init(x), jax.jit(tx.update)
    for _ in range(6):
        updates, state = update(x, state, x, gradient_fn=huge, grad=x)
        assert all_finite((updates, state))


@pytest.mark.parametrize("n", [20, STRUCTURED])
@pytest.mark.parametrize("smallest", [1e-3, 1.0])
def test_float32_at_condition_number_1e6(n, smallest):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    root = jnp.asarray(np.sqrt(smallest * np.geomspace(1, 1e6, n))[:, None] * rotation, jnp.float32)

    def loss(x):
        return half_square(root @ x)

    x = jnp.ones(n, jnp.float32)
    rate = optax.exponential_decay(1e-6 / smallest, n, 100, end_value=0.1)
    path, state = descend(sqnjax.sdbfgs(rate, zeta=0), loss, x, 5000)
    solve = sqnjax.curvature.damped_bfgs().precondition
    inverse = np.array([solve(state.curvature, row) for row in np.eye(n, dtype=np.float32)], float)
    assert np.linalg.eigvalsh(inverse + inverse.T)[0] > 0
    assert loss(path[-1]) < 1e-10 * loss(x)
    assert state.diagnostics.failed_solves == 0


def test_res_reports_its_failure():
    x, tx = jnp.array(0.1), sqnjax.res(0.1)
    x, state = step(tx, jnp.cos, *step(tx, jnp.cos, x, tx.init(x)))
    assert np.isnan(x)
    assert sqnjax.diagnostics(state).failed_solves == 1


@pytest.mark.parametrize("name", ["scbb", "scale_by_scbb", "olbfgs", "byrd_sqn"])
def test_a_first_step_that_is_lost_in_round_off_still_grows(name):
    """These models have no floor on the curvature that so small a loss would fall below."""
    tx = sqnjax.olbfgs(0.3, delta=0) if name == "olbfgs" else EVERY_OPTIMIZER[name](0.3)
    path, _ = descend(tx, lambda x: 2e-8 * bowl(x), jnp.full(3, 3, jnp.float32), 100)
    np.testing.assert_allclose(path[-1], 1, atol=1e-3)
