"""Dense BFGS with a shift of δI at every update: Procedure 4.1 of the paper, and RES."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree, Scalar
from sqnjax.curvature import _dense
from sqnjax.curvature._damping import powell_weight
from sqnjax.curvature._model import (
    Bounds,
    CurvatureModel,
    PairInfo,
    require_room,
    state_limit_bytes,
)


def damped_bfgs(
    *, delta: Scalar = 1e-3, initial_curvature: Any = 1.0, state_limit_gib: float | None = None
) -> CurvatureModel:
    """The model behind [`sdbfgs`][sqnjax.sdbfgs]. It keeps B ⪰ δI on any objective.

    With ŷ = y − δs and r = θŷ + (1 − θ)Bs, where θ ≤ 1 keeps sᵀr ≥ 0.2 sᵀBs,

        B ← B + rrᵀ / sᵀr − BssᵀB / sᵀBs + δI.

    Args:
        delta: δ, above 0.
        initial_curvature: B₁: a number, the n entries of a diagonal, or a symmetric positive
            definite n × n matrix, in the order of `jax.flatten_util.ravel_pytree(params)`.
        state_limit_gib: `init` refuses parameters whose matrix would take more GiB than this.
            The default is 1, which is 11,585 float64 parameters or 16,384 float32 ones.
    """
    return _shifted_bfgs(delta, initial_curvature, state_limit_gib, damped=True)


def regularized_bfgs(
    *, delta: Scalar = 1e-3, initial_curvature: Any = 1.0, state_limit_gib: float | None = None
) -> CurvatureModel:
    """The model behind [`res`][sqnjax.res]: `damped_bfgs` with θ = 1, and the same arguments.

    B stays positive definite only while the curvature along each step is above δ. Once it is lost,
    `precondition` returns NaN.
    """
    return _shifted_bfgs(delta, initial_curvature, state_limit_gib, damped=False)


def _shifted_bfgs(delta: Scalar, first: Any, limit: float | None, damped: bool) -> CurvatureModel:
    delta = _checks.positive("delta", delta)
    first, least_eigenvalue = _dense.check_initial_curvature(
        _checks.readable("initial_curvature", first)
    )
    limit_bytes = state_limit_bytes(limit)

    bounds = None
    if damped and not _checks.is_traced(delta) and least_eigenvalue is not None:
        bounds = Bounds(0.0, 1 / min(delta, least_eigenvalue))  # See Lemma 4.1.
    init, absorb = Partial(_init, first, limit_bytes), Partial(_absorb_tree, delta, damped)
    return CurvatureModel(init, _precondition, absorb, bounds)


@jax.jit
def _solve(matrix: _dense.Matrix, vector: jax.Array) -> jax.Array:
    return matrix.solve(vector)


@functools.partial(jax.jit, static_argnames="damped")
def _absorb(
    matrix: _dense.Matrix, s: jax.Array, y: jax.Array, delta: Scalar, damped: bool
) -> tuple[_dense.Matrix, PairInfo]:
    delta = jnp.asarray(delta, s.dtype)
    # y = 0 makes the undamped update exactly singular.
    informative = damped | jnp.any(y != 0)
    matrix, s, y = matrix.express(s, y)
    bs = matrix.multiply(s)
    y_hat = y - delta * s
    sbs = s @ bs
    theta = powell_weight(s @ y_hat, sbs, 0.2) if damped else jnp.ones_like(sbs)
    r = theta * y_hat + (1 - theta) * bs
    sr = s @ r

    rows = jnp.stack([r / jnp.sqrt(jnp.abs(sr)), bs / jnp.sqrt(sbs)])
    signs = jnp.stack([jnp.sign(sr), -jnp.ones_like(sr)])
    # An update whose square overflows could not be factorized.
    usable = informative & jnp.isfinite(jnp.sum(rows**2) ** 2)
    change = (rows, signs, delta)
    matrix = matrix.add(*_trees.where(usable, change, _trees.zeros_like(change)))
    return matrix, PairInfo(skipped=~usable, damped=usable & (theta < 1))


def _init(first: Any, limit_bytes: int | None, params: PyTree) -> _dense.Matrix:
    require_room(params, limit_bytes, instead="sdlbfgs")
    return _dense.start(jnp.asarray(first, _trees.real_dtype(params)), _trees.size(params))


def _precondition(matrix: _dense.Matrix, gradient: PyTree) -> PyTree:
    flat, unravel = ravel_pytree(gradient)
    return unravel(_solve(matrix, flat))


def _absorb_tree(
    delta: Scalar, damped: bool, matrix: _dense.Matrix, s: PyTree, y: PyTree
) -> tuple[_dense.Matrix, PairInfo]:
    return _absorb(matrix, ravel_pytree(s)[0], ravel_pytree(y)[0], delta, damped)
