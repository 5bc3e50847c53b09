"""A pair along a random probe: when one is due, where it points, and what the factors get."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _sharding, _trees
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.squares import safe_to_square
from sqnjax.curvature._kronecker.stacks import Stacks
from sqnjax.transforms import _diagnostics
from sqnjax.transforms._earlier_links import without
from sqnjax.transforms._sqn.batch import Batch
from sqnjax.transforms._sqn.constants import Constants
from sqnjax.transforms._sqn.factors import Pair
from sqnjax.transforms._sqn.layout import Layout
from sqnjax.transforms._sqn.state import SqnState
from sqnjax.transforms._sqn.step import ceilings

# A probe that leaves the loss's domain shortens the next ones quickly, and they recover slowly.
_RETREAT, _ADVANCE = 0.25, 1.2


class _Probe(NamedTuple):
    s: PyTree  # This is h Qᵀu, shaped like the parameters.
    u: Stacks
    h: Any


def is_pair_due(layout: Layout, given: Constants, state: SqnState) -> jax.Array:
    """Returns whether this step has a pair. That depends on the count alone.

    So a budget pays for a known number of steps, and all the seeds of a batch probe together.
    """
    first = given.first_pairs + given.pairs_per_dense_row * (layout.size if layout.is_dense else 0)
    period = jnp.minimum((state.count.astype(layout.dtype) / first) ** 2, given.longest_period)
    return (state.count - state.last_pair).astype(layout.dtype) >= jnp.floor(period + 0.5)


def with_pair(layout: Layout, given: Constants, batch: Batch, state: SqnState) -> SqnState:
    """Returns the state after its factors have learned from one pair on this batch."""
    params = batch.oracle.params
    probe = _sharding.placed_by_compiler(
        functools.partial(_probe, layout), params, state, like=_Probe(params, state.momentum, None)
    )
    y = batch.change_in_gradient(probe.s)
    return _sharding.placed_by_compiler(
        functools.partial(_learned, layout), given, params, probe, y, state, like=state
    )


def _probe(layout: Layout, params: PyTree, state: SqnState) -> _Probe:
    """Returns a probe as long as a usual Newton step, so that it averages over kinks."""
    u = without(state.held, _random_signs(layout.shapes, state.count, layout.dtype))
    s = without(state.held, state.curvature.transposed_times(layout, u))
    x = without(state.held, layout.stack(params))
    above_round_off = _trees.coarsest_eps(params) * quotient(_trees.dot(x, x), _trees.dot(s, s))
    h = state.reach * jnp.sqrt(
        jnp.maximum(quotient(state.usual**2, _trees.dot(u, u)), above_round_off)
    )
    return _Probe(layout.unstack(_trees.scale(h, s), params), u, h)


def _learned(
    layout: Layout,
    given: Constants,
    params: PyTree,
    probe: _Probe,
    y: PyTree,
    state: SqnState,
) -> SqnState:
    # Blurring y adds about eps × diag(H) to H. Without it, P would grow without end in a direction
    # that is exactly flat, as between two copies of a column.
    blur = _trees.coarsest_eps(params) ** 0.5
    y = jax.tree.map(
        lambda y, u: quotient(y, probe.h) * (abs(u) + blur * u), layout.stack(y), probe.u
    )
    a = jax.tree.map(safe_to_square, state.curvature.times(layout, y))
    ceiling, steps = ceilings(layout, given, params, state), state.count - state.last_pair
    squares = _trees.scale(1 / steps.astype(layout.dtype), state.step_squares)
    responses = a, jax.tree.map(lambda x, most: x / most**2, squares, ceiling)
    is_finite = jnp.isfinite(_trees.dot(a, a))
    is_used = is_finite & (probe.h > 0)
    # A response of zero changes no factor.
    pair = Pair(probe.u, *jax.tree.map(lambda x: jnp.where(is_used, x, 0), responses))
    return state._replace(
        curvature=state.curvature.fitted(layout, given, pair, state.used_pairs),
        step_squares=_trees.zeros_like(state.step_squares),
        reach=jnp.minimum(jnp.where(is_finite, _ADVANCE * state.reach, _RETREAT * state.reach), 1),
        diagnostics=_diagnostics.add(state.diagnostics, skipped_pairs=~is_used),
    )


def _random_signs(shapes: dict[str, Any], count: jax.Array, dtype: Any) -> Stacks:
    """Returns ±1 for each entry, as a function of its place and of the step.

    It is the last stage of Appleby's MurmurHash3, which fuses with its readers. `jax.random` would
    take longer to compile than the rest of the optimizer.
    """

    def mixed(x: jax.Array) -> jax.Array:
        x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
        x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
        return x ^ (x >> 16)

    def signs(index: int, shape: Any) -> jax.Array:
        offset = mixed(mixed(count.astype(jnp.uint32) + 1) + np.uint32(index))
        bits = mixed(jnp.arange(math.prod(shape), dtype=jnp.uint32) + offset) >> 31
        return (1 - 2 * bits.astype(dtype)).reshape(shape)

    return {name: signs(index, shape) for index, (name, shape) in enumerate(shapes.items())}
