"""Chooses the kind of descent and the form of BFGS, from the constraints and the size."""

import math
from typing import Any

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._layout import Layout
from sqnjax.core._point import Point
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel, kronecker, limited_broyden, self_scaled_broyden
from sqnjax.curvature._broyden import broyden
from sqnjax.curvature._explicit_bfgs import explicit_bfgs
from sqnjax.curvature._hessian import MOST_MEASURED
from sqnjax.curvature._on_device import on_device, on_flat
from sqnjax.steps._constraints import Constraints, Unconstrained
from sqnjax.steps._descent import Descent
from sqnjax.steps._projected_descent import ProjectedDescent, ProximalDescent

AnyDescent = Descent | ProjectedDescent | ProximalDescent
_MOST_EXPLICIT = 200  # With more parameters, solving with B costs more than a step on a sample.
_MOST_DENSE = 2500  # With more parameters, even a product with a dense H costs more than that.


def bfgs_for(constraints: Constraints, *, scaled: Array) -> CurvatureModel:
    """Returns BFGS on the Hessian if there are constraints, and otherwise on its inverse.

    Steps under constraints need blocks of the Hessian, which its inverse does not give.
    """
    return (broyden if isinstance(constraints, Unconstrained) else explicit_bfgs)(scaled=scaled)


def can_restart(constraints: Constraints, size: int) -> bool:
    """Returns whether cheap steps on samples can afford to restart from a measured Hessian."""
    return size <= (MOST_MEASURED if isinstance(constraints, Unconstrained) else _MOST_EXPLICIT)


def has_layers(layout: Layout) -> bool:
    """Returns whether most parameters are in matrices, as a network's are."""
    in_matrices = sum(math.prod(shape) for shape in layout.shapes if sum(n > 1 for n in shape) > 1)
    is_real = all(dtype.kind != "c" for dtype in layout.dtypes)
    return is_real and 2 * in_matrices > layout.size > _MOST_DENSE


def layered_for(layout: Layout) -> CurvatureModel:
    return on_device(on_flat(kronecker(), layout))


def self_scaled_for(constraints: Constraints, size: int) -> CurvatureModel:
    if can_restart(constraints, size) and not isinstance(constraints, Unconstrained):
        return explicit_bfgs(scaled=True)
    return on_device(self_scaled_broyden() if size <= _MOST_DENSE else limited_broyden())


def descent_from(
    point: Point, constraints: Constraints, model: CurvatureModel, *, restarts: bool
) -> Any:
    """Returns a quasi-Newton descent that starts at the point.

    With `restarts`, it can later restart from a measured Hessian.
    """
    xp, curvature = namespace(point.x), model.init(point.x)
    if not restarts:
        return descent_with(point, constraints, curvature)
    if isinstance(constraints, Unconstrained):
        return Descent(point, xp.eye(len(point.x), dtype=point.x.dtype), curvature)
    return ProximalDescent(point, constraints, curvature, xp.zeros_like(point.x))


def descent_with(
    point: Point, constraints: Constraints, curvature: PyTree
) -> Descent | ProjectedDescent:
    if isinstance(constraints, Unconstrained):
        return Descent(point, None, curvature)
    return ProjectedDescent(point, constraints, curvature)
