"""Limited-memory BFGS with H₀ = I/γ: damped, and the undamped form that its peers use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree, Scalar
from sqnjax.curvature._damping import powell_weight
from sqnjax.curvature._memory import Memory
from sqnjax.curvature._model import CurvatureModel, PairInfo


class LbfgsState(NamedTuple):
    """The state of `damped_lbfgs`."""

    memory: Memory
    gamma: jax.Array


def damped_lbfgs(*, memory_size: int = 10, delta: Scalar = 1.0) -> CurvatureModel:
    """The model behind [`sdlbfgs`][sqnjax.sdlbfgs]. It is positive definite on any objective.

    Each pair sets γ = max(yᵀy / sᵀy, δ), or δ where sᵀy ≤ 0, and H₀ = I/γ. It is stored with
    ȳ = θy + (1 − θ)γs in place of y, where θ ≤ 1 keeps sᵀȳ ≥ γ sᵀs / 4. Before any pair, γ = 1.

    Args:
        memory_size: How many pairs to keep.
        delta: δ, the least curvature to assume.
    """
    delta = _checks.positive("delta", delta)
    return CurvatureModel(_starter(memory_size), _precondition, Partial(_absorb_damped, delta))


def plain_lbfgs(*, memory_size: int, shift: Scalar, average_scale: bool) -> CurvatureModel:
    """Returns L-BFGS on the pairs (s, y + shift · s). It skips those without positive curvature.

    1/γ is sᵀy / yᵀy of the newest pair, or with `average_scale` its mean over the memory.
    """
    absorb = Partial(_absorb_plain, shift, average_scale)
    return CurvatureModel(_starter(memory_size), _precondition, absorb)


def _starter(memory_size: int) -> Callable[[PyTree], LbfgsState]:
    # A traced size is an error in `init` alone: the other functions read it from the state.
    slots = (
        memory_size if _checks.is_traced(memory_size) else _checks.whole("memory_size", memory_size)
    )
    return Partial(_init, slots)


def _precondition(state: LbfgsState, gradient: PyTree) -> PyTree:
    # A model cannot be pickled if it holds a jitted function itself.
    return _product(state, gradient)


@jax.jit
def _product(state: LbfgsState, gradient: PyTree) -> PyTree:
    return state.memory.apply(gradient, lambda tree: _trees.scale(1 / state.gamma, tree))


def _absorb_damped(
    delta: Scalar, state: LbfgsState, s: PyTree, y: PyTree
) -> tuple[LbfgsState, PairInfo]:
    sy, floor = _trees.dot(s, y), jnp.asarray(delta, state.gamma.dtype)
    gamma = jnp.where(sy > 0, jnp.maximum(_trees.dot(y, y) / sy, floor), floor)
    sbs = gamma * _trees.dot(s, s)
    theta = powell_weight(sy, sbs, 0.25)
    y = _trees.add_scaled(_trees.scale(theta, y), (1 - theta) * gamma, s)
    memory, usable = state.memory.store(s, y, jnp.isfinite(gamma * sbs))
    state = LbfgsState(memory, jnp.where(usable, gamma, state.gamma))
    return state, PairInfo(skipped=~usable, damped=usable & (theta < 1))


def _absorb_plain(
    shift: Scalar, average_scale: bool, state: LbfgsState, s: PyTree, y: PyTree
) -> tuple[LbfgsState, PairInfo]:
    y = _trees.add_scaled(y, shift, s)
    gamma = _trees.dot(y, y) / _trees.dot(s, y)
    memory, usable = state.memory.store(s, y, jnp.isfinite(gamma) & (gamma > 0))
    if average_scale:
        sy, yy = jnp.diag(memory.products), jax.vmap(_trees.squared_norm)(memory.y)
        gamma = 1 / jnp.mean(sy / yy, where=sy > 0)
    return LbfgsState(memory, jnp.where(usable, gamma, state.gamma)), PairInfo(skipped=~usable)


def _init(slots: Any, params: PyTree) -> LbfgsState:
    memory = Memory.empty(params, _checks.whole("memory_size", slots))
    return LbfgsState(memory, jnp.ones((), memory.products.dtype))
