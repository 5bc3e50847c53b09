"""The rule of `kadamw`: Adam's two averages, with each matrix's momentum whitened."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sqnjax.core import _sharding, _trees
from sqnjax.core._control import computed_once, when
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.grouping import padded_groups, sides_with_factors
from sqnjax.curvature._kronecker.squares import safe_to_square, sum_of_squares
from sqnjax.curvature._kronecker.stacks import Stacking
from sqnjax.curvature._kronecker.whitening import Side, Whitener, with_largest_cut
from sqnjax.transforms._projections import Metric, Watch

_LARGE_STACK = 2**21  # Beside a stack with this many numbers, one more branch takes no time.

# The numbers below were chosen on small networks and on fine-tuning, and on no held-out task.
# Adam's step has about this root mean square under noise, so its rate carries over.
_STEP_SIZE = 0.25
_FACTOR_DECAY = 0.8  # The factors decay by this each time that they are fed a gradient.
# The factors are fed, and their roots renewed, at these intervals in steps.
_FEED_EVERY, _RENEW_EVERY = 2, 16
# Gradients change fast in the early steps, so the roots are renewed more often.
_EARLY_STEPS, _RENEW_EARLY_EVERY = 48, 4
# At this exponent of b1, after some 800 steps, the momentum's memory stops growing.
_LEAST_FORGETTING = 0.35
_LOOK_AHEAD = 1.5  # Nesterov's momentum looks this many steps ahead.
_AT_REST = 1e-3  # A momentum that has faded to this share of an entry's usual gradient is dropped.
# A step shrinks once the last few gradients are far smaller than usual, as when a layer goes idle.
# With a threshold nearer 1, it would hold back a fit that is converging fast.
_RECENT_DECAY, _USUAL_DECAY, _FAR_SMALLER = 0.5, 0.95, 0.15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KadamSettings:
    b1: Any
    b2: Any
    eps: Any
    eps_root: Any
    nesterov: bool = dataclasses.field(metadata={"static": True})


class StackState(NamedTuple):
    factors: Whitener
    # If the columns have no factor, this is a decaying sum of their squared steps.
    columns: jax.Array | None
    recent: jax.Array  # This is each matrix's sum of squares, averaged over its last few gradients.
    usual: jax.Array  # The same average over some twenty gradients.


class _AdamLeaf(NamedTuple):
    update: jax.Array  # This is the gradient before a step, and the direction after it.
    mu: jax.Array
    nu: jax.Array


class _StackInputs(NamedTuple):
    """What whitening reads of one stack's leaves, beside their gradients."""

    averaged: list[_AdamLeaf]
    metrics: list[jax.Array]  # The kind of step that is right under each leaf's projection.


# The keys are the names of the stacks.
_GradientsAndStates = dict[str, tuple[list[jax.Array], StackState]]


def stacking(params: PyTree, axes: Any, max_size: int | None) -> Stacking:
    return Stacking(params, axes, functools.partial(padded_groups, max_size))


def fresh_factors(stacks: Stacking, dtype: Any, max_size: int | None) -> dict[str, StackState]:
    def fresh(name: str, count: int, rows: int, columns: int) -> StackState:
        _, shorter, longer = stacks.sizes[stacks.groups[name].members[0]]
        has_both = sides_with_factors(shorter, longer, max_size)[1]
        factors = Whitener(
            Side.first(count, rows, dtype),
            Side.first(count, columns, dtype) if has_both else None,
        )
        squares = None if has_both else jnp.zeros((count, 1, columns), dtype)
        return StackState(factors, squares, *(jnp.zeros((count, 1, 1), dtype) for _ in range(2)))

    return {name: fresh(name, *shape) for name, shape in stacks.shapes.items()}


def step(
    stacks: Stacking,
    settings: KadamSettings,
    count: jax.Array,
    trees: tuple[PyTree, ...],
    factors: Any,
    watch: Watch,
) -> tuple[list[PyTree], Any]:
    """Maps the trees (gradient, mu, nu) to (direction, mu, nu), and returns the new factors too."""
    dtype, gradients = _trees.real_dtype(trees[2]), jax.tree.leaves(trees[0])
    settings = jax.tree.map(lambda number: jnp.asarray(number, dtype), settings)
    leaves = [_AdamLeaf(*each) for each in zip(*map(jax.tree.leaves, trees), strict=True)]
    members = {name: group.members for name, group in stacks.groups.items()}
    matrices = stacks.members
    others = [index for index in range(len(leaves)) if index not in matrices]

    new = dict(zip(others, _adam(settings, count, dtype, [leaves[x] for x in others]), strict=True))
    b1 = _momentum_decay(settings, count)
    averaged = {index: _averaged(b1, settings.b2, leaves[index]) for index in matrices}
    metrics = dict(zip(matrices, jnp.unstack(watch.metrics), strict=False))
    inputs = {
        name: _StackInputs([averaged[x] for x in indices], [metrics[x] for x in indices])
        for name, indices in members.items()
    }
    given = {name: ([gradients[x] for x in members[name]], factors[name]) for name in members}
    found = _stack_by_stack(stacks, settings, count, inputs, given)
    for name, (directions, _) in found.items():
        for index, direction in zip(members[name], directions, strict=True):
            _, mu, nu = averaged[index]
            new[index] = _AdamLeaf(direction, *_trees.from_real((mu, nu), leaves[index][1:]))
    new_trees = [
        jax.tree.unflatten(jax.tree.structure(tree), [new[x][place] for x in sorted(new)])
        for place, tree in enumerate(trees)
    ]
    return new_trees, {name: state for name, (_, state) in found.items()} if members else factors


def _stack_by_stack(
    stacks: Stacking,
    settings: KadamSettings,
    count: jax.Array,
    inputs: dict[str, _StackInputs],
    given: _GradientsAndStates,
) -> _GradientsAndStates:
    """Returns the whitened directions and new states. On a CPU, large stacks go one at a time.

    That needs less memory.
    """
    whitened = functools.partial(_whitened, stacks, settings, count, inputs)
    large = [name for name, shape in stacks.shapes.items() if math.prod(shape) > _LARGE_STACK]

    def one_by_one() -> _GradientsAndStates:
        found = whitened({name: each for name, each in given.items() if name not in large})
        for name in large:
            # XLA for a CPU frees a branch's temporary arrays when it ends, and keeps all others.
            found |= jax.lax.cond(count >= 0, whitened, lambda same: same, {name: given[name]})
        return found

    # On an accelerator the host waits for each branch, so there all stacks share the same two.
    together = functools.partial(whitened, given)
    return jax.lax.platform_dependent(cpu=one_by_one, default=together) if large else together()


def _adam(
    settings: KadamSettings, count: jax.Array, dtype: Any, old: list[_AdamLeaf]
) -> list[_AdamLeaf]:
    gradients, mu, nu = ([_trees.to_real(leaf[place], dtype) for leaf in old] for place in range(3))
    adam = optax.scale_by_adam(**vars(settings))
    with jax.numpy_dtype_promotion("standard"):
        directions, state = adam.update(gradients, optax.ScaleByAdamState(count, mu, nu))
    return _trees.from_real(list(map(_AdamLeaf, directions, state.mu, state.nu)), old)


def _root(settings: KadamSettings, squares: jax.Array) -> jax.Array:
    """Returns what Adam divides by, given the gradients' mean squares."""
    return jnp.sqrt(squares + settings.eps_root) + (settings.eps + jnp.finfo(squares.dtype).tiny)


def _momentum_decay(settings: KadamSettings, count: jax.Array) -> jax.Array:
    """Returns β₁(t) = b1 ^ max(√(100 / (t + 10)), 0.35), for step t = 1, 2, …

    Noisy tasks want a short memory and smooth ones a long one. One that grows serves both.
    """
    pace = jnp.sqrt(100 / (count.astype(settings.b1.dtype) + 11))
    return settings.b1 ** jnp.maximum(pace, _LEAST_FORGETTING)


def _averaged(b1: jax.Array, b2: jax.Array, old: _AdamLeaf) -> _AdamLeaf:
    """Returns a matrix's leaf with its new `mu` and `nu`, which are in their real form."""
    gradient, mu, nu = _trees.to_real(old, b1.dtype)
    nu = b2 * nu + (1 - b2) * safe_to_square(gradient) ** 2
    return _AdamLeaf(old.update, _momentum(b1, gradient, mu, nu), nu)


def _whitened(
    stacks: Stacking,
    settings: KadamSettings,
    count: jax.Array,
    inputs: dict[str, _StackInputs],
    given: _GradientsAndStates,
) -> _GradientsAndStates:
    """Turns the gradients of several stacks into directions. The cores can share that work."""
    look_ahead = _LOOK_AHEAD * (1 + settings.nesterov)
    older_share = _momentum_decay(settings, count) ** look_ahead
    newest_share = 1 - older_share

    def stacked(name: str, leaves: list[jax.Array]) -> jax.Array:
        return _sharding.shared_out(stacks.stacked(name, leaves))

    real = {name: _trees.to_real(each, settings.b1.dtype) for name, (each, _) in given.items()}
    gradients = {x: stacked(x, list(map(safe_to_square, each))) for x, each in real.items()}
    states = _learned(count, gradients, {name: state for name, (_, state) in given.items()})
    fullness = 1 - settings.b2 ** (count.astype(settings.b2.dtype) + 1)

    def looking_ahead(leaf: _AdamLeaf, gradient: jax.Array, metric: jax.Array) -> jax.Array:
        momentum = safe_to_square(older_share * leaf.mu + newest_share * gradient)
        return momentum / jnp.where(
            metric == Metric.DIAGONAL, _root(settings, leaf.nu / fullness), 1
        )

    def of_stack(name: str) -> tuple[jax.Array, StackState]:
        leaves, metrics = inputs[name]
        momentum = stacked(name, list(map(looking_ahead, leaves, real[name], metrics)))
        whitened, state = _direction(settings, momentum, stacks.rows(name), states[name])
        metric = stacks.for_each_matrix(name, metrics)
        size = jnp.where(
            metric == Metric.SCALAR, _root(settings, state.usual / momentum[0].size), 1
        )
        return computed_once(jnp.where(metric == Metric.ANY, whitened, momentum / size)), state

    found = {name: of_stack(name) for name in given}

    def unstacked(name: str, like: list[jax.Array]) -> list[jax.Array]:
        return _sharding.split_like(stacks.unstacked(name, found[name][0], like), like)

    return {x: (unstacked(x, given[x][0]), _sharding.shared_out(found[x][1])) for x in given}


def _momentum(b1: jax.Array, gradient: jax.Array, old: jax.Array, squares: jax.Array) -> jax.Array:
    is_at_rest = (gradient == 0) & (old**2 <= _AT_REST**2 * squares)
    return jnp.where(is_at_rest, 0, b1 * old + (1 - b1) * gradient)


def _learned(
    count: jax.Array, gradients: dict[str, jax.Array], old: dict[str, StackState]
) -> dict[str, StackState]:
    states = {name: _with_size(count, gradients[name], old[name]) for name in old}

    def feed(old: dict[str, Whitener]) -> dict[str, Whitener]:
        return {x: old[x].fed(gradients[x], states[x].usual, _FACTOR_DECAY) for x in old}

    def renew(old: dict[str, Whitener]) -> dict[str, Whitener]:
        return {name: each.renewed() for name, each in old.items()}

    period = jnp.where(count < _EARLY_STEPS, _RENEW_EARLY_EVERY, _RENEW_EVERY).astype(count.dtype)
    is_first, factors = count < _RENEW_EARLY_EVERY, {x: states[x].factors for x in states}
    factors = when(is_first | (count % _FEED_EVERY == 0), feed, factors)
    factors = when(is_first | (count % period == 0), renew, factors)
    return {name: each._replace(factors=factors[name]) for name, each in states.items()}


def _with_size(count: jax.Array, gradient: jax.Array, old: StackState) -> StackState:
    size = sum_of_squares(gradient)
    share = jnp.maximum(1 - _USUAL_DECAY, 1 / (count.astype(size.dtype) + 1))
    recent = _RECENT_DECAY * old.recent + (1 - _RECENT_DECAY) * size
    return old._replace(recent=recent, usual=old.usual + share * (size - old.usual))


def _direction(
    settings: KadamSettings, momentum: jax.Array, rows: np.ndarray, state: StackState
) -> tuple[jax.Array, StackState]:
    moves, limits = momentum != 0, jnp.finfo(momentum.dtype)
    whitened = state.factors.whitened(momentum)
    # These are products with vectors, so full precision costs little.
    with jax.default_matmul_precision("highest"):
        direction = with_largest_cut(whitened, rows.astype(momentum.dtype))
    # Whitening spreads a step over the whole matrix, pruned weights and padding included.
    direction = jnp.where(moves, direction, 0 * direction)
    entries = jnp.maximum(sum_of_squares(moves.astype(momentum.dtype)), 1)
    weights: Any
    if state.columns is None:
        weights, squared_length = 1, sum_of_squares(direction)
    else:
        squares = (direction**2).sum(1, keepdims=True)
        state = state._replace(columns=settings.b2 * state.columns + squares)
        weights = jax.lax.rsqrt(state.columns + limits.eps**2)
        squared_length = (weights**2 * squares).sum(2, keepdims=True)
    gain = jax.lax.rsqrt(squared_length / entries + limits.tiny)
    return _step_size(settings, momentum, entries, state) * gain * weights * direction, state


def _step_size(
    settings: KadamSettings, momentum: jax.Array, entries: jax.Array, state: StackState
) -> jax.Array:
    """Returns the step's root mean square, over the entries that move."""
    size, tiny = jnp.asarray(_STEP_SIZE, momentum.dtype), jnp.finfo(momentum.dtype).tiny
    if state.columns is not None:
        # Like Adam's, it grows while the gradients agree. Without that, a new head lags behind.
        size = jnp.clip(jnp.sqrt(sum_of_squares(momentum) / (state.usual + tiny)), size, 1)
    usual, threshold = state.usual / entries, _FAR_SMALLER**2 * state.usual + tiny
    size *= jnp.sqrt(usual) / (jnp.sqrt(usual + settings.eps_root) + settings.eps + tiny)
    return size * jnp.sqrt(jnp.minimum(state.recent, threshold) / threshold)
