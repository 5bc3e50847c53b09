"""The rule of `kadamw`, on moments that have the shapes of the parameters."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sqnjax.core import _sharding, _trees
from sqnjax.core._control import when
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker import moments
from sqnjax.curvature._kronecker.factors import Factors
from sqnjax.curvature._kronecker.grouping import padded_groups, sides_with_factors
from sqnjax.curvature._kronecker.moments import Moments, Rule
from sqnjax.curvature._kronecker.stacks import Stacking

LONGEST_IDLE = 127  # steps with no gradient, after which an entry stays put; the most an int8 holds
_LARGE_STACK = 2**21  # numbers, beside which one more loop takes no time

# The numbers below were chosen on the six networks of docs/networks.md that are not held out.
_STEP_SIZE = 0.4  # a root mean square at which AdamW's learning rate is a good one
_LARGEST_GAIN = 10.0
_SQUARES_DECAY = 0.95  # times b2
_FEED_EVERY, _TURN_EVERY = 2, 10
# A step forgets as much momentum as Adam's does at step 90, and that falls as 1 / √steps.
_LEAST_FORGETTING = 0.35  # of Adam's, so that the memory stops growing after some 800 steps
_LOOK_AHEAD = 1.5  # steps of that momentum
# A step shrinks once the last few gradients are far smaller than usual, as when a layer goes idle.
# With a threshold nearer 1, it would hold back a fit that is converging fast.
_RECENT_DECAY, _FAR_SMALLER = 0.5, 0.15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    b1: Any
    b2: Any
    eps: Any
    eps_root: Any
    nesterov: bool = dataclasses.field(metadata={"static": True})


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


class _Leaves(NamedTuple):
    """Those of one stack, or of all the parameters."""

    updates: list[jax.Array]  # the gradient before a step, and the direction after it
    mu: list[jax.Array]
    nu: list[jax.Array]
    idle: list[jax.Array]


def step(
    stacks: Stacking, settings: Settings, count: jax.Array, trees: tuple[PyTree, ...], factors: Any
) -> tuple[list[PyTree], Any]:
    """`trees` are the gradient, `mu`, `nu` and `idle`. The direction takes the gradient's place."""
    old, dtype = _Leaves(*map(jax.tree.leaves, trees)), _trees.real_dtype(trees[2])
    settings = jax.tree.map(lambda number: jnp.asarray(number, dtype), settings)
    stacked = {index for group in stacks.groups.values() for index in group.members}
    new = _Leaves(*map(list, old))

    def of(members: Any) -> _Leaves:
        return _Leaves(*([leaves[index] for index in members] for leaves in old))

    def keep(members: Any, found: _Leaves) -> None:
        for leaves, own in zip(new, found, strict=True):
            for index, leaf in zip(members, own, strict=True):
                leaves[index] = leaf

    others = [index for index in range(len(old.mu)) if index not in stacked]
    keep(others, _adam(settings, count, dtype, of(others)))
    rule, factors = _rule(settings, count.astype(dtype) + 1), dict(factors) if stacked else factors
    for name, group in stacks.groups.items():
        stepped = functools.partial(_step_stack, stacks, name, rule, count)
        # The compiler frees a loop's temporary arrays when it ends, and would keep all the others.
        always = count >= 0 if math.prod(stacks.shapes[name]) > _LARGE_STACK else True
        found, factors[name] = when(always, stepped, (of(group.members), factors[name]))
        keep(group.members, found)
    return [
        jax.tree.unflatten(jax.tree.structure(x), y) for x, y in zip(trees, new, strict=True)
    ], factors


def _step_stack(
    stacks: Stacking, name: str, rule: Rule, count: jax.Array, given: tuple[_Leaves, StackState]
) -> tuple[_Leaves, StackState]:
    old, state = given
    g, mean, squares = _sharding.shared_out(
        [stacks.stacked(name, x, state.recent.dtype) for x in old[:3]]
    )
    seen = moments.read(g, state.factors, stacks.extent(name))
    recent = _RECENT_DECAY * state.recent + (1 - _RECENT_DECAY) * seen.mean_square
    rule = rule._replace(step_size=_step_size(recent, squares, seen))
    direction, new = moments.step(rule, count, seen, Moments(mean, squares, state.factors))
    directions, mu, nu = (
        _sharding.split_like(stacks.unstacked(name, stack, like), like)
        for stack, like in zip((direction, new.mean, new.squares), old, strict=False)
    )
    idle = list(map(_counted, old.idle, old.updates))
    # A rotation spreads a step over the whole matrix, pruned weights and unused rows included.
    directions = [jnp.where(n < LONGEST_IDLE, x, 0) for x, n in zip(directions, idle, strict=True)]
    return _Leaves(directions, mu, nu, idle), _sharding.shared_out(StackState(new.factors, recent))


def _counted(idle: jax.Array, gradient: jax.Array) -> jax.Array:
    return jnp.where(gradient == 0, jnp.minimum(idle, LONGEST_IDLE - 1) + 1, 0)


def _adam(settings: Settings, count: jax.Array, dtype: Any, old: _Leaves) -> _Leaves:
    gradient, mu, nu = (_trees.to_real(each, dtype) for each in old[:3])
    adam = optax.scale_by_adam(**vars(settings))
    with jax.numpy_dtype_promotion("standard"):
        direction, state = adam.update(gradient, optax.ScaleByAdamState(count, mu, nu))
    updates, mu, nu = map(_trees.from_real, (direction, state.mu, state.nu), old)
    return _Leaves(updates, mu, nu, old.idle)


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
