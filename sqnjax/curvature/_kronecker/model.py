"""Damped L-BFGS whose H₀ has a Kronecker structure, learned from the pairs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import when
from sqnjax.core._types import PyTree
from sqnjax.curvature._damping import powell_weight
from sqnjax.curvature._kronecker import allocation
from sqnjax.curvature._kronecker.factors import Factors
from sqnjax.curvature._kronecker.squares import mean_square
from sqnjax.curvature._kronecker.stacks import Stacking, Stacks
from sqnjax.curvature._memory import Memory
from sqnjax.curvature._model import CurvatureModel, PairInfo

_DECAY = 0.95  # The averages decay by this at each pair.
_TURN_EVERY = 10  # The bases are updated at each of the first ten pairs, and then at every tenth.
# This share of the typical root keeps a direction that no pair has had from dominating the step.
_FLOOR = 1e-4
# As in SdLBFGS, a pair is damped up to this share of the model's curvature.
_LEAST_CURVATURE = 0.25


class _PairMoments(NamedTuple):
    """Running averages of the pairs, each scaled to length 1, for all matrices of one shape."""

    factors: Factors  # The Kronecker factors of y.
    s_squares: jax.Array  # The mean squares are in the bases of the factors.
    y_squares: jax.Array


class KroneckerLbfgsState(NamedTuple):
    """The state of `kronecker`. In its factors' bases, B₀ = γ · rms(y) / rms(s) for each entry."""

    memory: Memory
    moments: dict[str, _PairMoments]
    gamma: jax.Array


def kronecker(
    *,
    memory_size: int = 20,
    axes: Any = None,
    max_factor_size: int | None = None,
    state_limit_gib: float | None = None,
) -> CurvatureModel:
    """Damped L-BFGS for networks whose noise is low, such as physics-informed ones.

    Its H₀ is diagonal in the eigenbases of each weight matrix's two Kronecker factors, which are
    fed by the pairs' y. Damping keeps a pair's curvature above a quarter of what
    the model expected. It is safest under [`with_line_search`][sqnjax.with_line_search].

    Args:
        memory_size: How many pairs to keep.
        axes: As for `scale_by_kadam`, but a complex leaf has a last axis for its two parts.
        max_factor_size: As for `scale_by_kadam`.
        state_limit_gib: `init` refuses a larger state, not counting the pairs.
    """
    slots = _checks.whole("memory_size", memory_size)
    limits = allocation.SizeLimits.checked(max_factor_size, state_limit_gib)
    init = Partial(_init, slots, axes, limits)
    return CurvatureModel(init, Partial(_precondition, axes), Partial(_absorb, axes))


def _init(
    slots: int, axes: Any, limits: allocation.SizeLimits, params: PyTree
) -> KroneckerLbfgsState:
    def start(zeros: jax.Array, factors: Factors) -> _PairMoments:
        return _PairMoments(factors, zeros, jnp.zeros_like(zeros))

    moments = allocation.allocate(start, Stacking(params, axes), params, limits)
    one = jnp.ones((), _trees.real_dtype(params))
    return KroneckerLbfgsState(Memory.empty(params, slots), moments, one)


def _precondition(axes: Any, state: KroneckerLbfgsState, gradient: PyTree) -> PyTree:
    def initial(tree: PyTree) -> PyTree:
        return _trees.scale(1 / state.gamma, _times(-1, Stacking(tree, axes), state.moments, tree))

    return state.memory.apply(gradient, initial)


def _absorb(
    axes: Any, state: KroneckerLbfgsState, s: PyTree, y: PyTree, bs: PyTree | None = None
) -> tuple[KroneckerLbfgsState, PairInfo]:
    stacking, sy, yy = Stacking(s, axes), _trees.dot(s, y), _trees.squared_norm(y)
    unit_s = _into_bases(stacking, state.moments, _trees.scale(_trees.squared_norm(s) ** -0.5, s))
    unit_y = _into_bases(stacking, state.moments, _trees.scale(yy**-0.5, y))
    moments = when(
        jnp.isfinite(yy) & _trees.is_finite((unit_s, unit_y)),
        lambda old: {name: _fed(old[name], unit_s[name], unit_y[name]) for name in old},
        state.moments,
    )

    gamma = yy / sy * _trees.dot(unit_y, jax.tree.map(jnp.divide, unit_y, _diagonals(moments)))
    gamma = jnp.where(jnp.isfinite(gamma) & (gamma > 0), gamma, state.gamma)
    bs = _trees.scale(gamma, _times(1, stacking, moments, s)) if bs is None else bs
    theta = powell_weight(sy, _trees.dot(s, bs), _LEAST_CURVATURE)
    y = _trees.add_scaled(_trees.scale(theta, y), 1 - theta, bs)
    memory, stored = state.memory.store(s, y, jnp.isfinite(yy))

    is_due = stored & ((memory.stored <= _TURN_EVERY) | (memory.stored % _TURN_EVERY == 0))
    moments = when(is_due, lambda old: {name: _turned(old[name]) for name in old}, moments)
    return KroneckerLbfgsState(memory, moments, gamma), PairInfo(~stored, stored & (theta < 1))


def _fed(old: _PairMoments, s: jax.Array, y: jax.Array) -> _PairMoments:
    return _PairMoments(
        old.factors.fed(y, mean_square(y), _DECAY),
        _DECAY * old.s_squares + (1 - _DECAY) * s**2,
        _DECAY * old.y_squares + (1 - _DECAY) * y**2,
    )


def _turned(old: _PairMoments) -> _PairMoments:
    factors, turn = old.factors.turned()
    return _PairMoments(factors, turn.reordered(old.s_squares), turn.reordered(old.y_squares))


def _diagonals(moments: dict[str, _PairMoments]) -> Stacks:
    """Returns the diagonal of B₀/γ in the bases. It is 1 before the first pair."""

    def relative_roots(squares: Stacks) -> Stacks:
        mean = sum(each.sum() for each in squares.values()) / _trees.size(squares)
        return jax.tree.map(lambda x: jnp.where(mean > 0, jnp.sqrt(x / mean) + _FLOOR, 1), squares)

    of_y = relative_roots({name: each.y_squares for name, each in moments.items()})
    of_s = relative_roots({name: each.s_squares for name, each in moments.items()})
    return jax.tree.map(jnp.divide, of_y, of_s)


def _into_bases(stacking: Stacking, moments: dict[str, _PairMoments], tree: PyTree) -> Stacks:
    stacks = stacking.stack(tree, _trees.real_dtype(tree))
    return {name: moments[name].factors.into_bases(stack) for name, stack in stacks.items()}


def _times(
    power: int, stacking: Stacking, moments: dict[str, _PairMoments], tree: PyTree
) -> PyTree:
    """Multiplies by a power of B₀/γ."""
    stacks, diagonals = _into_bases(stacking, moments, tree), _diagonals(moments)
    products = {
        name: moments[name].factors.out_of_bases(stack * diagonals[name] ** power)
        for name, stack in stacks.items()
    }
    return stacking.unstack(products, tree)
