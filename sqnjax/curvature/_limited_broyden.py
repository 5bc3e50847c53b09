"""Self-scaled Broyden along a few directions, with one number for all the others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sqnjax.core import _arrays, _checks, _trees
from sqnjax.core._control import lane_by_lane
from sqnjax.core._types import PyTree
from sqnjax.curvature._broyden import Change
from sqnjax.curvature._model import CurvatureModel, PairInfo


class LimitedBroydenState(NamedTuple):
    """The state of `limited_broyden`: H = scale · I + directionsᵀ diag(values) directions."""

    # Its rows are orthonormal, sorted by how far H is from scale · I along them.
    directions: jax.Array
    values: jax.Array
    scale: jax.Array
    unscaled: jax.Array  # This says whether H is still a guess, to be scaled by the first pair.


def limited_broyden(*, memory_size: int = 20) -> CurvatureModel:
    """[`self_scaled_broyden`][sqnjax.curvature.self_scaled_broyden] in memory that grows linearly.

    H is a multiple of I, except along 2 · `memory_size` directions. The update is exact for the
    first `memory_size` pairs. After that it forgets the directions along which H is closest to that
    multiple, rather than the oldest pairs. A pair takes time n · `memory_size`².

    Args:
        memory_size: How many pairs' worth of directions to keep.
    """
    slots = 2 * _checks.whole("memory_size", memory_size)

    return CurvatureModel(Partial(_init, slots), _precondition, _absorb)


def _precondition(state: LimitedBroydenState, gradient: PyTree) -> PyTree:
    flat, unravel = ravel_pytree(gradient)
    along = state.values * (state.directions @ flat)
    return unravel(state.scale * flat + along @ state.directions)


def _absorb(
    state: LimitedBroydenState, s: PyTree, y: PyTree, bs: PyTree | None = None
) -> tuple[LimitedBroydenState, PairInfo]:
    s, y = ravel_pytree(s)[0], ravel_pytree(y)[0]
    # Room is made before the update, so that the newest pair always holds exactly.
    is_full = len(state.values) < len(s)
    trimmed = state._replace(values=state.values.at[-2:].set(0)) if is_full else state
    change = Change.of(s, y, _precondition(trimmed, y), bs, True, state.unscaled)
    scale = change.factor * state.scale
    spanning = jnp.concatenate([state.directions, change.rows]).T
    basis, factor = lane_by_lane(lambda columns: tuple(jnp.linalg.qr(columns)), spanning)
    weights = jnp.concatenate([change.factor * trimmed.values, change.signs])
    values, vectors = _arrays.eigh((factor * weights[None]) @ factor.T)
    # An eigenvalue of H below the round-off in this sum would come out with either sign.
    values = jnp.maximum(values, (16 * jnp.finfo(scale.dtype).eps - 1) * scale)
    kept = jnp.argsort(-jnp.abs(jnp.log1p(values / scale)))[: len(state.values)]
    new = LimitedBroydenState((basis @ vectors[:, kept]).T, values[kept], scale, jnp.bool_(False))
    return _trees.where(change.skipped, state, new), PairInfo(change.skipped)


def _init(slots: int, params: PyTree) -> LimitedBroydenState:
    size, dtype = _trees.size(params), _trees.real_dtype(params)
    directions = jnp.eye(min(slots, size), size, dtype=dtype)
    values = jnp.zeros(len(directions), dtype)
    return LimitedBroydenState(directions, values, jnp.ones((), dtype), jnp.bool_(True))
