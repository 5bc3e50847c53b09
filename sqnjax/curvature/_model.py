"""The interface that every curvature model implements, and the checks on a model."""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.sharding import NamedSharding

from sqnjax.core import _checks, _trees
from sqnjax.core._sharding import explicit_mesh, placed_by_compiler
from sqnjax.core._types import PyTree, Scalar

_DEFAULT_GIB = 1.0


class PairInfo(NamedTuple):
    """What a model did with one pair. `sqnjax.diagnostics` counts these.

    Attributes:
        skipped: The model ignored the pair.
        damped: The model moved y toward Bs to stay positive definite.
        bb_step: The pair set a Barzilai-Borwein step.
    """

    skipped: bool | jax.Array = False
    damped: bool | jax.Array = False
    bb_step: bool | jax.Array = False


class Bounds(NamedTuple):
    """Bounds on the eigenvalues of B⁻¹ at every step. Adding ζ to each gives the paper's m and M.

    Attributes:
        lower: No eigenvalue is smaller.
        upper: No eigenvalue is larger.
    """

    lower: Scalar
    upper: Scalar


class CurvatureModel(NamedTuple):
    """An approximation B of the Hessian, as three pure functions.

    The functions see pytrees shaped like the parameters whose leaves are all real and share one
    dtype, float32 or float64. `absorb` only ever sees finite pairs with s clearly not zero.

    Attributes:
        init: `init(params) -> state`.
        precondition: `precondition(state, gradient) -> B⁻¹ gradient`.
        absorb: `absorb(state, s, y) -> (state, PairInfo)`, for a step s and the change y in the
            gradient across it. If it names a fourth argument `bs`, with the default `None`, it
            gets the product Bs whenever the step's owner knows it.
        bounds: Bounds on B⁻¹, where they are known. `sqnjax.theory` needs them.
    """

    init: Callable[[PyTree], PyTree]
    precondition: Callable[[PyTree, PyTree], PyTree]
    absorb: Callable[..., tuple[PyTree, PairInfo]]
    bounds: Bounds | None = None


def start_model(model: CurvatureModel, params: PyTree) -> PyTree:
    """Calls `model.init`. On Explicit axes, stacks of a parameter's shape are split as it is."""
    if (mesh := explicit_mesh(params)) is None:
        return model.init(params)
    specs = {x.shape: jax.typeof(x).sharding.spec for x in jax.tree.leaves(params) if x.ndim}

    def sharding(leaf: jax.ShapeDtypeStruct) -> NamedSharding:
        for lead in range(leaf.ndim):
            if leaf.shape[lead:] in specs:
                return NamedSharding(mesh, jax.P(*[None] * lead, *specs[leaf.shape[lead:]]))
        return NamedSharding(mesh, jax.P())

    init = functools.partial(jax.sharding.auto_axes, model.init, axes=mesh.explicit_axes)
    shapes = jax.eval_shape(init(out_sharding=NamedSharding(mesh, jax.P())), params)
    return jax.jit(init(out_sharding=jax.tree.map(sharding, shapes)))(params)


def precondition(model: CurvatureModel, state: PyTree, gradient: PyTree) -> PyTree:
    with jax.default_matmul_precision("highest"):
        return placed_by_compiler(model.precondition, state, gradient, like=gradient)


def absorb_pair(
    model: CurvatureModel, state: PyTree, s: PyTree, y: PyTree, bs: PyTree | None
) -> tuple[PyTree, PairInfo]:
    """Calls `model.absorb`, with Bs if it asks for that."""

    def absorb(state: PyTree, s: PyTree, y: PyTree, bs: PyTree | None) -> tuple[PyTree, PairInfo]:
        if bs is not None and "bs" in inspect.signature(model.absorb).parameters:
            return model.absorb(state, s, y, bs=bs)
        return model.absorb(state, s, y)

    return placed_by_compiler(absorb, state, s, y, bs, like=(state, None))


def require_model(model: object) -> None:
    if not isinstance(model, CurvatureModel):
        raise TypeError(f"model must be a sqnjax.curvature.CurvatureModel, got {model!r}.")


def state_limit_bytes(gib: float | None) -> int | None:
    """Returns the limit in bytes, or `None` if it is traced."""
    gib = _checks.positive("state_limit_gib", _DEFAULT_GIB if gib is None else gib)
    return None if _checks.is_traced(gib) else int(gib * 2**30)


def require_room(params: PyTree, limit_bytes: int | None, *, instead: str) -> None:
    size = _trees.size(params)
    needed = size**2 * _trees.real_dtype(params).itemsize
    if limit_bytes is not None and needed > limit_bytes:
        raise ValueError(
            f"Dense BFGS needs {needed / 2**30:,.2f} GiB for {size:,} parameters, above the "
            f"limit of {limit_bytes / 2**30:.3g} GiB. Use sqnjax.{instead}, whose memory grows "
            "linearly, or raise state_limit_gib."
        )
