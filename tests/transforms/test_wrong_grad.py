"""The result is right when `grad` is not `value_fn`'s own, and when a chain maximizes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from tests.support import EVERY_OPTIMIZER, case, descend

WITH_PAIRS = EVERY_OPTIMIZER | {"tuning_free": lambda rate: sqnjax.tuning_free(60)}
NAMES = [*map(case, EVERY_OPTIMIZER), "tuning_free"]
START = jnp.zeros(3)


def loss(x):
    return jnp.array([0.5, 1.0, 0.25]) @ (x - 1) ** 2 / 2 + jnp.sum(jnp.cos(x)) / 10


def path_of(tx, value_fn, extras_of, steps=60):
    """Returns the iterates and the last state. `extras_of` gives the updates and the extras."""

    def step(carry, _):
        x, state = carry
        updates, extras = extras_of(x, *jax.value_and_grad(value_fn)(x))
        updates, state = tx.update(updates, state, x, value_fn=value_fn, **extras)
        return (x + updates, state), x + updates

    (_, state), path = jax.lax.scan(step, (START, tx.init(START)), length=steps)
    return path, state


@pytest.mark.parametrize("name", NAMES)
def test_a_wrong_grad_or_value_gives_the_steps_of_the_right_ones(name):
    @jax.jit
    def path(factor, decay, offset, is_passed):
        def extras_of(x, value, grad):
            edited = factor * grad + decay * x
            value = jnp.where(is_passed, factor * value + offset, value)
            return edited, {"grad": jnp.where(is_passed, edited, grad), "value": value}

        return path_of(WITH_PAIRS[name](0.2), loss, extras_of)[0]

    # These are a sum over micro-batches, a penalty that starts at zero, and another constant.
    for change in (2.0, 0.0, 0.0), (1.0, 0.3, 0.0), (1.0, 0.0, -5.0):
        np.testing.assert_allclose(path(*change, True), path(*change, False), atol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_the_updates_themselves_may_be_a_wrong_grad(name):
    def extras_of(x, value, grad):
        return (twice := 2 * grad), {"grad": twice, "value": 2 * value}

    path, _ = path_of(WITH_PAIRS[name](0.2), loss, extras_of)
    expected, _ = path_of(WITH_PAIRS[name](0.2), loss, lambda x, value, grad: (2 * grad, {}))
    np.testing.assert_allclose(path[-1], expected[-1], atol=1e-4)


@pytest.mark.parametrize(("factor", "gradients"), [(1, 60 + 7), (2, 2 * 60)])
def test_checks_are_counted_and_soon_become_rare(factor, gradients):
    calls = []

    def gradient_fn(x):
        jax.debug.callback(lambda _: calls.append(1), x.sum())
        return jax.grad(loss)(x)

    def extras_of(x, value, grad):
        # This optimizer has no use for `value`, so a wrong one must cost nothing.
        return grad, {"grad": factor * grad, "gradient_fn": gradient_fn, "value": value + 1}

    _, state = path_of(sqnjax.sdlbfgs(0.01), loss, extras_of)
    jax.effects_barrier()
    assert len(calls) == sqnjax.diagnostics(state).extra_gradients == gradients


@pytest.mark.parametrize("name", NAMES)
def test_ascent_takes_the_steps_of_descent_on_the_negative(name):
    def path(sign, size):
        tx = optax.chain(optax.scale(sign * size), WITH_PAIRS[name](0.2))
        return descend(tx, lambda x: sign * loss(x), START, 60)[0]

    for size in 1.0, 2.0:
        np.testing.assert_allclose(jax.jit(path)(-1.0, size), jax.jit(path)(1.0, size), atol=1e-6)


@pytest.mark.parametrize("start", [1.0, 0.0])
@pytest.mark.parametrize("size", [1, 3])
def test_momentum_before_is_not_taken_for_weight_decay(start, size):
    """The gradient, the momentum and the parameters all lie on one line, and the curvature is 1."""
    tx = optax.chain(optax.trace(0.9), sqnjax.sdlbfgs(0.01, delta=1e-3))
    x = jnp.full(size, start)
    for steps in (2, 3, 6, 30) if start else (3, 6, 30):
        _, state = descend(tx, lambda x: jnp.sum((x + start - 1) ** 2) / 2, x, steps)
        assert optax.tree.get(state, "gamma") == pytest.approx(1)
