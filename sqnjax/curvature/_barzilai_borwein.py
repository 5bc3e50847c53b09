"""B = I/λ, with λ a Barzilai-Borwein step: Procedure 4.2 of the paper."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree, Scalar
from sqnjax.curvature._model import Bounds, CurvatureModel, PairInfo


class BarzilaiBorweinState(NamedTuple):
    """The state of `barzilai_borwein`."""

    step_size: jax.Array  # λ


def barzilai_borwein(
    *,
    lambda_min: Scalar = 1e-6,
    lambda_max: Scalar = 1e8,
    variant: Literal["long", "short"] = "long",
    initial_curvature: Scalar = 1.0,
) -> CurvatureModel:
    """The model behind [`scbb`][sqnjax.scbb]: B = I/λ.

    A pair with sᵀy > 0 sets λ to a Barzilai-Borwein step, clipped to the bounds. Any other pair
    sets λ = 1.

    Args:
        lambda_min: The smallest Barzilai-Borwein step.
        lambda_max: The largest Barzilai-Borwein step.
        variant: `"long"` is sᵀs / sᵀy and `"short"` is sᵀy / yᵀy.
        initial_curvature: The number 1/λ₁.
    """
    lambda_min = _checks.positive("lambda_min", lambda_min)
    lambda_max = _checks.positive("lambda_max", lambda_max)
    first = 1 / _checks.positive("initial_curvature", initial_curvature)
    if variant not in ("long", "short"):
        raise ValueError(f"variant is {variant!r}. Pass 'long' (sᵀs/sᵀy) or 'short' (sᵀy/yᵀy).")
    if not _checks.is_traced(lambda_min, lambda_max) and lambda_min >= lambda_max:
        raise ValueError(
            f"lambda_min ({lambda_min:g}) must be below lambda_max ({lambda_max:g}). "
            "Swap them, or widen the range."
        )

    bounds = None
    if not _checks.is_traced(lambda_min, lambda_max, first):
        bounds = Bounds(min(lambda_min, 1.0, first), max(lambda_max, 1.0, first))
    absorb = Partial(_absorb, variant, lambda_min, lambda_max)
    return CurvatureModel(Partial(_init, first), _precondition, absorb, bounds)


def _init(first: Scalar, params: PyTree) -> BarzilaiBorweinState:
    return BarzilaiBorweinState(jnp.array(first, _trees.real_dtype(params)))


def _precondition(state: BarzilaiBorweinState, gradient: PyTree) -> PyTree:
    return _trees.scale(state.step_size, gradient)


def _absorb(
    variant: str,
    lambda_min: Scalar,
    lambda_max: Scalar,
    state: BarzilaiBorweinState,
    s: PyTree,
    y: PyTree,
) -> tuple[BarzilaiBorweinState, PairInfo]:
    sy = _trees.dot(s, y)
    step = _trees.dot(s, s) / sy if variant == "long" else sy / _trees.dot(y, y)
    step = jnp.clip(step, jnp.asarray(lambda_min, sy.dtype), jnp.asarray(lambda_max, sy.dtype))
    return BarzilaiBorweinState(jnp.where(sy > 0, step, 1)), PairInfo(bb_step=sy > 0)
