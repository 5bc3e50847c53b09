"""L-BFGS for exact pairs from a line search, over a diagonal H₀ that follows them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core._control import when
from sqnjax.curvature._memory import Memory
from sqnjax.curvature._model import CurvatureModel, PairInfo
from sqnjax.curvature._scaled_lbfgs import SAME_SCALE, precondition

_DECAY = 0.95  # The sums decay by this, so that the scales rest on about twenty pairs.
# One rescaling changes a scale by at most this factor, or a coordinate at rest would freeze.
_MOST_CHANGE = 4.0
# Rescaling is rare, since a logarithm for each coordinate costs as much as a light loss.
_RESCALE_EVERY = 5


class RunningState(NamedTuple):
    """The state of `running_lbfgs`, in which H₀ = diag(scales) / γ."""

    memory: Memory
    scales: jax.Array
    gamma: jax.Array
    s_squares: jax.Array  # The decaying sums of s² / sᵀy, and of y² / sᵀy.
    y_squares: jax.Array


def running_lbfgs(memory_size: int, initial_curvature: jax.Array | float = 1.0) -> CurvatureModel:
    """Returns L-BFGS for flat vectors. It is cheaper than `scaled_lbfgs`, which damps and sorts."""
    return CurvatureModel(Partial(_init, memory_size, initial_curvature), precondition, _absorb)


def _init(slots: int, first: jax.Array | float, x: jax.Array) -> RunningState:
    ones, zeros = jnp.ones_like(x), jnp.zeros_like(x)
    return RunningState(Memory.empty(x, slots), ones, jnp.asarray(first, x.dtype), zeros, zeros)


def _absorb(
    state: RunningState, s: jax.Array, y: jax.Array, bs: jax.Array | None = None
) -> tuple[RunningState, PairInfo]:
    sy = s @ y
    memory, stored = state.memory.store(s, y, jnp.isfinite(y @ (state.scales * y) / sy))
    s_squares, y_squares = (
        jnp.where(stored, _DECAY * old + new * (new / sy), old)
        for old, new in ((state.s_squares, s), (state.y_squares, y))
    )
    due = stored & (memory.stored % _RESCALE_EVERY == 0)
    scales = when(due, lambda old: _rescaled(old, s_squares, y_squares), state.scales)
    gamma = y @ (scales * y) / sy
    gamma = jnp.where(stored & (gamma > 0) & jnp.isfinite(gamma), gamma, state.gamma)
    return RunningState(memory, scales, gamma, s_squares, y_squares), PairInfo(~stored)


def _rescaled(old: jax.Array, s_squares: jax.Array, y_squares: jax.Array) -> jax.Array:
    """Returns the new diagonal of H₀, from each coordinate's ratio rms(s) / rms(y).

    A ratio near the geometric mean of all the ratios counts as equal to that mean.
    """
    ratios = jnp.sqrt(s_squares) / jnp.sqrt(y_squares)
    known = jnp.isfinite(ratios) & (ratios > 0)
    ratios /= jnp.exp(jnp.log(jnp.where(known, ratios, 1)).sum() / known.sum(dtype=old.dtype))
    new = jnp.where(known, ratios / jnp.clip(ratios, 1 / SAME_SCALE, SAME_SCALE), old)
    return jnp.clip(new, old / _MOST_CHANGE, old * _MOST_CHANGE)
