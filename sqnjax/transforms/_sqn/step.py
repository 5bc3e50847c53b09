"""The step −α P m, and the ceiling that the weights' size puts on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _trees
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.stacks import Stacks
from sqnjax.transforms._earlier_links import without
from sqnjax.transforms._projections import Metric
from sqnjax.transforms._sqn import constrained
from sqnjax.transforms._sqn.constants import Constants
from sqnjax.transforms._sqn.layout import Layout
from sqnjax.transforms._sqn.rate import HEAD_START
from sqnjax.transforms._sqn.state import SqnState

# The usual length of Qg is a mean over some ten steps, in which none counts more than double.
_USUAL_DECAY, _MOST_UNUSUAL = 0.9, 2


class Inputs(NamedTuple):
    """What one call of `update` knows, with every tree shaped like the parameters."""

    updates: PyTree
    # The raw gradient, which shows what earlier links froze. It is `None` if none has acted.
    gradient: PyTree | None
    params: PyTree
    decay: PyTree | None  # The weight decay times the parameters.
    alpha: jax.Array


class Step(NamedTuple):
    updates: PyTree
    gain: Any  # The fall in the loss that P foresees: α gᵀPg, or its usual value if that is more.


def next_step(
    layout: Layout, given: Constants, inputs: Inputs, state: SqnState
) -> tuple[Step, SqnState]:
    """Returns the step, and the state with its new means. P is that of the earlier batches."""
    g = layout.stack(inputs.updates)
    raw = g if inputs.gradient is None else layout.stack(inputs.gradient)
    frozen = jax.tree.map(lambda g, raw, old: (g == 0) & (old | (raw != 0)), g, raw, state.held)
    watch = state.watch.arrived(layout.stacking, inputs.params)
    metrics = layout.for_each_matrix(watch.metrics)
    apart = jax.tree.map(lambda metric: metric != Metric.ANY, metrics)
    held = jax.tree.map(jnp.logical_or, frozen, apart)
    q = state.curvature
    largest = jnp.stack([abs(each).max() for each in g.values()]).max()
    first_scale = jnp.sqrt(quotient(given.first_step, largest))
    q = q._replace(scale=jnp.where(q.scale > 0, q.scale, first_scale))
    rate = state.rate._replace(peak=jnp.maximum(state.rate.peak, inputs.alpha))
    alpha = rate.taken(given, inputs.alpha)

    whitened = q.times(layout, without(apart, g))
    newton = without(held, q.transposed_times(layout, whitened))
    length = jnp.sqrt(_trees.dot(whitened, whitened))
    usual = jnp.where(state.usual > 0, state.usual, length)

    # Until a pair has set its scale, P is a guess, whose steps must not enter the momentum.
    limited = _trees.scale(state.used_pairs > 0, newton)
    sizes = _sizes(layout, given, inputs.params)
    if not layout.is_dense:
        # This limits the step and not the gradient, so it fades as the rate falls.
        moves = _trees.scale(given.largest_move / alpha, sizes)
        limited = jax.tree.map(lambda x, most: jnp.clip(x, -most, most), limited, moves)

    recent = constrained.with_gradient(state.largest, g)
    limited = _chosen(apart, constrained.direction(metrics, g, recent, sizes), limited)

    def averaged(old: Stacks) -> Stacks:
        return _trees.add_scaled(_trees.scale(given.momentum, old), 1 - given.momentum, limited)

    # A leaf that changes its kind of step also changes the unit of its momentum.
    has_changed = layout.for_each_matrix(watch.metrics != state.watch.metrics)
    momentum = averaged(without(has_changed, state.momentum))
    own_rate = quotient(inputs.alpha, rate.peak) * _at_age(layout, given.ceiling, state)
    step = jax.tree.map(
        lambda on, x: -jnp.where(on, own_rate, alpha) * x, apart, averaged(momentum)
    )
    if inputs.decay is not None:
        step = _trees.add_scaled(step, -alpha, layout.stack(inputs.decay))
    step = without(frozen, step)
    updates = layout.unstack(step, inputs.updates)

    usual += (1 - _USUAL_DECAY) * (jnp.minimum(length, _MOST_UNUSUAL * usual) - usual)
    return Step(updates, alpha * jnp.maximum(length, usual) ** 2), state._replace(
        curvature=q,
        momentum=momentum,
        step_squares=jax.tree.map(lambda old, x: old + x**2, state.step_squares, newton),
        held=held,
        largest=recent,
        watch=watch.sent(layout.stacking, step),
        usual=usual,
        rate=rate.with_gradient(given, whitened, state.count.astype(layout.dtype)),
    )


def ceilings(layout: Layout, given: Constants, params: PyTree, state: SqnState) -> Stacks:
    """Returns how large each entry of Pg may usually be.

    At the peak rate it is the entry's size times c / √t, so that noise alone moves no weight much
    farther than its size. AdaGrad's best rate has this form.
    """
    c = given.dense_ceiling if layout.is_dense else given.ceiling
    share = state.rate.lift * _at_age(layout, c, state)
    return _trees.scale(share / state.rate.usable_peak(given), _sizes(layout, given, params))


def _at_age(layout: Layout, ceiling: Any, state: SqnState) -> jax.Array:
    return ceiling * jax.lax.rsqrt(state.count.astype(layout.dtype) + HEAD_START)


def _chosen(where: Stacks, these: Stacks, others: Stacks) -> Stacks:
    return jax.tree.map(jnp.where, where, these, others)


def _sizes(layout: Layout, given: Constants, params: PyTree) -> Stacks:
    """Returns each entry's size, which is at least its leaf's root mean square."""

    def of_leaf(leaf: jax.Array) -> jax.Array:
        return jnp.sqrt(leaf**2 + jnp.sum(leaf**2) / max(leaf.size, 1) + given.least_size**2)

    sizes = jax.tree.map(of_leaf, _trees.to_real(params, layout.dtype))
    # Padding has a size too, so that nothing is divided by zero.
    stacks = layout.stack(_trees.from_real(sizes, params))
    return jax.tree.map(lambda x: jnp.maximum(x, given.least_size), stacks)
