"""The self-scaled Broyden update of H = B⁻¹."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._types import PyTree
from sqnjax.curvature._model import CurvatureModel, PairInfo, require_room, state_limit_bytes
from sqnjax.curvature._symmetric import Symmetric


class BroydenState(NamedTuple):
    """The state of `self_scaled_broyden` and `inverse_bfgs`."""

    inverse: Symmetric  # H
    unscaled: Array  # This says whether H is still a guess, to be scaled by the first pair.


def self_scaled_broyden(*, state_limit_gib: float | None = None) -> CurvatureModel:
    """The model behind [`ssbroyden`][sqnjax.ssbroyden]. It stores H = B⁻¹, as n² numbers.

    With v = s / sᵀy − Hy / yᵀHy,

        H ← (H − Hy yᵀH / yᵀHy + φ (yᵀHy) vvᵀ) / τ + ssᵀ / sᵀy

    where each pair sets the scale τ and the member φ of Broyden's family. H starts at I, and the
    first pair takes τ = yᵀy / sᵀy and φ = 1. It suits steps from a line search, and skips a pair
    with sᵀy ≤ 0. Without Bs it falls back to self-scaled BFGS.

    Args:
        state_limit_gib: `init` refuses a matrix that would take more GiB. The default is 1.

    References:
        Al-Baali's update, as Urbán, Stefanou and Pons use it for physics-informed networks.
    """
    limit = state_limit_bytes(state_limit_gib)

    return broyden(scaled=True)._replace(init=Partial(_init_within, limit))


def inverse_bfgs() -> CurvatureModel:
    """Plain BFGS on H = B⁻¹: `self_scaled_broyden` with τ = φ = 1 throughout.

    [`minimize`][sqnjax.minimize] uses it after measuring a convex Hessian, whose scale is right.
    """
    return broyden(scaled=False)


def broyden(*, scaled: Array) -> CurvatureModel:
    """Returns self-scaled Broyden if `scaled` holds, else plain BFGS. The flag may be traced."""
    return CurvatureModel(_init, _precondition, Partial(_absorb, scaled))


def flatten(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """Returns `ravel_pytree(tree)`, but leaves a NumPy vector as it is, which compiles nothing."""
    if isinstance(tree, np.ndarray) and tree.ndim == 1:
        return tree, lambda vector: vector
    return ravel_pytree(tree)


def _init(params: PyTree, unscaled: bool = False) -> BroydenState:
    flat = flatten(params)[0]
    xp = namespace(flat)
    return BroydenState(Symmetric.identity(flat), xp.bool_(unscaled))


def _precondition(state: BroydenState, gradient: PyTree) -> PyTree:
    flat, unravel = flatten(gradient)
    return unravel(state.inverse.times(flat))


def _absorb(
    scaled: Array, state: BroydenState, s: PyTree, y: PyTree, bs: PyTree | None = None
) -> tuple[BroydenState, PairInfo]:
    y = flatten(y)[0]
    change = Change.of(flatten(s)[0], y, state.inverse.times(y), bs, scaled, state.unscaled)
    inverse = state.inverse.changed(change.factor, change.rows, change.signs)
    return BroydenState(inverse, state.unscaled & change.skipped), PairInfo(change.skipped)


class Change(NamedTuple):
    """The update H ← factor · H + rowsᵀ diag(signs) rows."""

    factor: Array
    rows: Array
    signs: Array
    skipped: Array

    @classmethod
    def of(
        cls, s: Array, y: Array, hy: Array, bs: PyTree | None, scaled: Array, first: Array
    ) -> "Change":
        xp, sy, yhy = namespace(s, hy), s @ y, y @ hy
        h = yhy / sy
        b = 1 / h if bs is None else s @ flatten(bs)[0] / sy
        tau, phi = (xp.where(scaled, each, 1) for each in _scale_and_mix(b, h, len(s)))
        tau, phi = xp.where(first, h, tau), xp.where(first, 1, phi)
        v = s / sy - hy / yhy
        rows = xp.stack([s / sy**0.5, hy / (yhy * tau) ** 0.5, v * abs(phi * yhy / tau) ** 0.5])
        signs = xp.stack([xp.ones_like(phi), -xp.ones_like(phi), xp.sign(phi)])
        usable = (sy > 0) & (b > 0) & xp.isfinite((rows**2).sum() + 1 / tau)
        return cls(
            xp.where(usable, 1 / tau, 1),
            xp.where(usable, rows, 0),
            xp.where(usable, signs, 0),
            ~usable,
        )


def _scale_and_mix(b: Array, h: Array, size: int) -> tuple[Array, Array]:
    """Returns τ and φ, from b = sᵀBs / sᵀy and h = yᵀHy / sᵀy."""
    xp = namespace(b, h)
    # a = 0 where Hy lies along s. Then v = 0, and every φ gives the same update.
    a = xp.maximum(b * h - 1, xp.finfo(b.dtype).eps)
    # This is h(1 − √(a/(1 + a))), in a form that is accurate for any a.
    rho = xp.minimum(1, h / (1 + a + (a * (1 + a)) ** 0.5))
    theta = xp.maximum((rho - 1) / a, xp.minimum(1 / rho, (1 - b) / b))
    sigma = xp.maximum(1 + a * theta, rho)
    t, q = xp.minimum(1, 1 / b), sigma ** (-1 / max(size - 1, 1))
    tau = xp.where(theta > 0, t * xp.minimum(q, 1 / theta), xp.minimum(t * q, sigma))
    return tau, (1 - theta) / sigma


def _init_within(limit: int | None, params: PyTree) -> BroydenState:
    require_room(params, limit, instead="ssbroyden(memory_size=...)")
    return _init(params, unscaled=True)
