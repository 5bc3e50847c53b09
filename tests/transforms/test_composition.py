"""Every optimizer inside optax's wrappers."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from tests.support import ALIASES, EVERY_OPTIMIZER, bowl, descend, families_first, last

X = jnp.array([3.0, -2.0, 0.0])


@families_first
def test_links_on_either_side(name):
    before = (
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(0.5),
        optax.scale_by_schedule(lambda k: 1.0),
    )
    after = optax.scale_by_schedule(optax.linear_schedule(0.5, 1.0, 20)), optax.clip(0.5)
    path, _ = descend(optax.chain(*before, EVERY_OPTIMIZER[name](0.3), *after), bowl, X, 150)
    curvature = 2 * np.linspace(0.5, 1.5, 3)
    np.testing.assert_allclose(path[-1], curvature / (curvature + 0.5), atol=1e-6)


@families_first
def test_inject_hyperparams(name):
    factory = getattr(sqnjax, name.removesuffix("_limited"))
    options = {"learning_rate": sqnjax.harmonic_schedule(3, 9)} if name in [*ALIASES, "sqn"] else {}
    options |= {"memory_size": 3} if name.endswith("_limited") else {}
    tail = optax.scale(-0.25) if name.startswith("scale_by") else optax.identity()
    injecting = optax.inject_hyperparams(factory, static_args={"memory_size"} & set(options))
    both = [optax.chain(make(**options), tail) for make in (injecting, factory)]
    np.testing.assert_allclose(*(descend(tx, bowl, X, 25)[0] for tx in both), atol=1e-10)


def test_a_traced_memory_size_names_the_fix():
    with pytest.raises(TypeError, match=r"static_args=\('memory_size',\)"):
        jax.jit(lambda size: sqnjax.sdlbfgs(0.1, memory_size=size).init(X))(3)


@families_first
def test_gradient_accumulation(name):
    inner = EVERY_OPTIMIZER[name](0.25)
    plain, _ = descend(inner, bowl, X, 6)
    for tx in (
        optax.MultiSteps(inner, 3),
        optax.chain(optax.identity(), sqnjax.multi_steps(inner, 3)),
    ):
        path, _ = descend(tx, bowl, X, 18)
        np.testing.assert_allclose(path[2::3], plain, atol=1e-6)  # optax accumulates in float32
    with pytest.raises(ValueError, match=r"sqnjax\.multi_steps"):
        descend(optax.chain(optax.identity(), optax.MultiSteps(inner, 3)), bowl, X, 1)


def test_multi_steps_averages_in_the_precision_of_the_parameters():
    tx, z = sqnjax.multi_steps(optax.sgd(1.0), 2), jnp.array(1 + 1j)
    waiting, state = tx.update(z / 3, tx.init(z))
    assert waiting == 0
    np.testing.assert_allclose(tx.update(z, state)[0], -2 * z / 3, rtol=1e-15)


@families_first
def test_apply_if_finite_skips_a_bad_gradient(name):
    tx = optax.apply_if_finite(EVERY_OPTIMIZER[name](0.25), 3)
    update = jax.jit(functools.partial(tx.update, value_fn=bowl))
    _, state = update(jax.grad(bowl)(X), tx.init(X), X)
    updates, after = update(X * jnp.nan, state, X)
    assert not updates.any()
    chex.assert_trees_all_equal(after.inner_state, state.inner_state)


@families_first
@pytest.mark.parametrize("wrapper", ["masked", "partition"])
def test_frozen_parameters(name, wrapper):
    def loss(params):
        return bowl(params["w"] - params["frozen"])

    inner, params = EVERY_OPTIMIZER[name](0.25), {"w": X, "frozen": jnp.array(2.0)}
    if wrapper == "masked":
        freeze = optax.masked(optax.set_to_zero(), {"w": False, "frozen": True})
        tx = optax.chain(optax.masked(inner, {"w": True, "frozen": False}), freeze)
    else:
        tx = optax.partition({"w": inner, "frozen": optax.set_to_zero()}, {k: k for k in params})
    with pytest.raises(ValueError, match="with_full_params"):
        descend(tx, loss, params, 1)
    end = last(descend(sqnjax.with_full_params(tx), loss, params, 60)[0])
    chex.assert_trees_all_close(end, {"w": jnp.full(3, 3.0), "frozen": 2.0}, atol=1e-4)
