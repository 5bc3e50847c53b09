"""Damped L-BFGS over a diagonal H₀ that learns the scales of the coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import when
from sqnjax.core._types import PyTree, Scalar
from sqnjax.curvature._damping import powell_weight
from sqnjax.curvature._memory import Memory
from sqnjax.curvature._model import CurvatureModel, PairInfo

# A pair's curvature is damped into this range, relative to the model's.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.2, 100.0
# Rescaling coordinates that differ by less than this factor does more harm than good.
SAME_SCALE = 3.0


class ScaledLbfgsState(NamedTuple):
    """The state of `scaled_lbfgs`, in which H₀ = diag(scales) / γ."""

    memory: Memory
    scales: jax.Array
    gamma: jax.Array


def scaled_lbfgs(
    *, memory_size: int = 50, rescale_every: int = 5, initial_curvature: Scalar = 1.0
) -> CurvatureModel:
    """The model that [`minimize`][sqnjax.minimize] uses for many parameters.

    It is L-BFGS whose H₀ is a diagonal fitted to the stored pairs, so coordinates may have very
    different units. Only scales beyond a factor of 3 from the median are corrected, because full
    diagonal scaling slows models whose coordinates are alike. Where Bs is known, damping keeps each
    pair's curvature between 0.2 and 100 times what the model expected. Otherwise a pair without
    positive curvature is skipped.

    Args:
        memory_size: How many pairs to keep.
        rescale_every: The stored pairs between fits of the diagonal.
        initial_curvature: B₁, a number.
    """
    slots = _checks.whole("memory_size", memory_size)
    period = _checks.period("rescale_every", rescale_every)
    first = _checks.positive("initial_curvature", initial_curvature)

    return CurvatureModel(Partial(_init, slots, first), precondition, Partial(_absorb, period))


def precondition(state: Any, gradient: PyTree) -> PyTree:
    """Returns H · gradient, for any state with the fields of a `ScaledLbfgsState`."""
    # A model cannot be pickled if it holds a jitted function itself.
    return _product(state, gradient)


@jax.jit
def _product(state: Any, gradient: PyTree) -> PyTree:
    flat, unravel = ravel_pytree(gradient)
    return unravel(state.memory.apply(flat, lambda vector: state.scales * vector / state.gamma))


def _absorb(
    period: jax.Array, state: ScaledLbfgsState, s: PyTree, y: PyTree, bs: PyTree | None = None
) -> tuple[ScaledLbfgsState, PairInfo]:
    s, y = ravel_pytree(s)[0], ravel_pytree(y)[0]
    finite, damped = jnp.isfinite(s @ y), jnp.bool_(False)
    if bs is not None:
        y, damped = _damp(s, y, ravel_pytree(bs)[0])
    gamma = _gamma(s, y, state.scales)
    memory, stored = state.memory.store(s, y, jnp.isfinite(gamma) & (gamma > 0))
    # Where the gradient overflows, all that we learn is that the step was far too long.
    otherwise = jnp.where(finite, state.gamma, 10 * state.gamma)
    state = ScaledLbfgsState(memory, state.scales, jnp.where(stored, gamma, otherwise))
    due = stored & (memory.stored > 3) & (memory.stored % period == 0)
    scales, gamma = when(due, lambda now: _rescale(memory, *now), state[1:])
    return ScaledLbfgsState(memory, scales, gamma), PairInfo(~stored, stored & damped)


def _damp(s: jax.Array, y: jax.Array, bs: jax.Array) -> tuple[jax.Array, jax.Array]:
    sy, sbs = s @ y, s @ bs
    theta = powell_weight(sy, sbs, _LEAST_CURVATURE)
    theta = jnp.where(sy > _MOST_CURVATURE * sbs, (_MOST_CURVATURE - 1) * sbs / (sy - sbs), theta)
    return jnp.where(sbs > 0, theta * y + (1 - theta) * bs, y), (sbs > 0) & (theta < 1)


def _rescale(memory: Memory, old: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Fits each coordinate's scale to the size of its s over its y, across the stored pairs."""
    sy = jnp.diag(memory.products)
    weights = jnp.where(sy > 0, sy.min(where=sy > 0, initial=jnp.inf) / sy, 0)
    logs = (jnp.log(weights @ memory.s**2) - jnp.log(weights @ memory.y**2)) / 2
    logs = jnp.where(jnp.isfinite(logs), logs, jnp.nan)
    logs = jnp.nan_to_num(logs - jnp.nanmedian(logs))
    scales = jnp.exp(logs - jnp.clip(logs, -jnp.log(SAME_SCALE), jnp.log(SAME_SCALE)))

    newest = (memory.stored - 1) % len(sy)
    s, y = memory.s[newest], memory.y[newest]
    matched = gamma * _gamma(s, y, scales) / _gamma(s, y, old)
    return _trees.where(jnp.isfinite(matched) & (matched > 0), (scales, matched), (old, gamma))


def _gamma(s: jax.Array, y: jax.Array, scales: jax.Array) -> jax.Array:
    """Returns ‖y‖ / ‖s‖ in scaled coordinates, which lies between the two BB curvatures."""
    return jnp.sqrt(y @ (scales * y)) / jnp.sqrt(s @ (s / scales))


def _init(slots: int, first: Scalar, params: PyTree) -> ScaledLbfgsState:
    ones = jnp.ones(_trees.size(params), _trees.real_dtype(params))
    return ScaledLbfgsState(Memory.empty(ones, slots), ones, jnp.asarray(first, ones.dtype))
