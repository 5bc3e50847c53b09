"""The rule of `kadamw`, on moments that have the shapes of the parameters."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sqnjax.core import _sharding, _trees
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker import moments
from sqnjax.curvature._kronecker.factors import Factors
from sqnjax.curvature._kronecker.grouping import padded_groups, sides_with_factors
from sqnjax.curvature._kronecker.moments import Moments, Rule
from sqnjax.curvature._kronecker.stacks import Stacking

LONGEST_IDLE = 127  # steps with no gradient, after which an entry stays put; the most an int8 holds

# The numbers below did best on the six networks that docs/networks.md calls "chosen on".
_STEP_SIZE = 0.4  # a root mean square at which AdamW's learning rate is a good one
_LARGEST_GAIN = 10.0
_SQUARES_DECAY = 0.95  # times b2
_FEED_EVERY, _TURN_EVERY = 2, 10
# A step forgets as much momentum as Adam's does at step 90, and that falls as 1 / √steps.
_LEAST_FORGETTING = 0.35  # of Adam's, so that the memory stops growing after some 800 steps
_LOOK_AHEAD = 1.5  # steps of that momentum
# A step shrinks once the last few gradients are far smaller than usual, as when a layer goes idle.
_RECENT_DECAY, _FAR_SMALLER = 0.5, 0.5


class Settings(NamedTuple):
    b1: Any
    b2: Any
    eps: Any
    eps_root: Any
    nesterov: bool


class StackState(NamedTuple):
    factors: Factors
    recent: jax.Array  # each matrix's mean square of its last few gradients


def stacking(params: PyTree, axes: Any, max_size: int | None) -> Stacking:
    return Stacking(params, axes, functools.partial(padded_groups, max_size))


def fresh_factors(stacks: Stacking, dtype: Any, max_size: int | None) -> dict[str, StackState]:
    def fresh(name: str, shape: tuple[int, ...]) -> StackState:
        _, shorter, longer = stacks.sizes[stacks.groups[name].members[0]]
        factors = Factors.start(shape, dtype, sides_with_factors(shorter, longer, max_size))
        return StackState(factors, jnp.zeros((shape[0], 1, 1), dtype))

    return {name: fresh(name, shape) for name, shape in stacks.shapes.items()}


def step(
    stacks: Stacking,
    settings: Settings,
    gradient: PyTree,
    count: jax.Array,
    mu: PyTree,
    nu: PyTree,
    idle: PyTree,
    factors: Any,
) -> tuple[PyTree, ...]:
    """The direction, and then the new `mu`, `nu`, `idle` and `factors`."""
    dtype, given = _trees.real_dtype(nu), (gradient, mu, nu)
    settings = Settings(*(jnp.asarray(x, dtype) for x in settings[:4]), settings.nesterov)  # type: ignore[call-arg]
    found = _adam(settings, count, dtype, *given)
    if not stacks.groups:
        return *found, idle, factors
    stacks.require_shapes(
        {name: (len(x.recent), *stacks.shapes.get(name, ())[1:]) for name, x in factors.items()}
    )
    rule, stacked = (
        _rule(settings, count.astype(dtype) + 1),
        [stacks.stack(x, dtype) for x in given],
    )
    results, factors = {}, dict(factors)
    for name in stacks.groups:
        g, mean, squares = _sharding.shared_out([each[name] for each in stacked])
        seen = moments.read(g, factors[name].factors, stacks.extent(name))
        recent = _RECENT_DECAY * factors[name].recent + (1 - _RECENT_DECAY) * seen.mean_square
        own_rule = rule._replace(step_size=_step_size(recent, squares, seen))
        direction, new = moments.step(
            own_rule, count, seen, Moments(mean, squares, factors[name].factors)
        )
        results[name] = direction, new.mean, new.squares
        factors[name] = _sharding.shared_out(StackState(new.factors, recent))
    direction, mu, nu = (
        _sharding.split_like(stacks.unstack({x: results[x][index] for x in results}, adams), old)
        for index, (adams, old) in enumerate(zip(found, given, strict=True))
    )
    idle = jax.tree.map(
        lambda g, n: jnp.where(g == 0, n + (n < LONGEST_IDLE).astype(n.dtype), 0), gradient, idle
    )
    return _without_idle_entries(stacks, direction, idle), mu, nu, idle, factors


def _adam(settings: Settings, count: jax.Array, dtype: Any, *given: PyTree) -> list[PyTree]:
    """The direction and the moments for every leaf. The compiler drops those of the matrices."""
    gradient, mu, nu = (_trees.to_real(each, dtype) for each in given)
    adam = optax.scale_by_adam(*settings[:4], nesterov=settings.nesterov)
    with jax.numpy_dtype_promotion("standard"):
        direction, state = adam.update(gradient, optax.ScaleByAdamState(count, mu, nu))
    return list(map(_trees.from_real, (direction, state.mu, state.nu), given))


def _rule(settings: Settings, steps: jax.Array) -> Rule:
    """Noisy tasks want a short memory and smooth ones a long one. One that grows serves both."""
    pace = jnp.maximum(jnp.sqrt(100 / (steps + 10)), _LEAST_FORGETTING)
    return Rule(
        b1=settings.b1**pace,
        newest_share=1 - settings.b1 ** (_LOOK_AHEAD * pace * (1 + settings.nesterov)),
        momentum_weight=1,  # the step's length is set anyway
        b2=_SQUARES_DECAY * settings.b2,
        eps=settings.eps,
        eps_root=settings.eps_root,
        whitens_harder=True,
        largest_gain=_LARGEST_GAIN,
        feed_every=_FEED_EVERY,
        turn_every=_TURN_EVERY,
    )


def _step_size(recent: jax.Array, squares: jax.Array, seen: moments.Gradient) -> jax.Array:
    usual = squares.sum((1, 2), keepdims=True) / jnp.asarray(
        seen.extent.rows * seen.extent.columns, recent.dtype
    )
    threshold = jnp.maximum(_FAR_SMALLER**2 * usual, jnp.finfo(recent.dtype).tiny)
    return _STEP_SIZE * jnp.sqrt(jnp.minimum(recent, threshold) / threshold)


def _without_idle_entries(stacks: Stacking, direction: PyTree, idle: PyTree) -> PyTree:
    """A rotation spreads a step over the whole matrix, pruned weights and unused rows included."""
    leaves, structure = jax.tree.flatten(direction)
    counts = jax.tree.leaves(idle)
    for index in (each for group in stacks.groups.values() for each in group.members):
        leaves[index] = jnp.where(counts[index] < LONGEST_IDLE, leaves[index], 0)
    return structure.unflatten(leaves)
