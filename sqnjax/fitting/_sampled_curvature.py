"""The curvature that an expectation gets, by its size and its constraints."""

from typing import Any

from sqnjax.core._arrays import namespace
from sqnjax.curvature import CurvatureModel, limited_broyden, self_scaled_broyden
from sqnjax.curvature._explicit_bfgs import explicit_bfgs
from sqnjax.fitting._descent import Descent, compiled
from sqnjax.fitting._flat_loss import FlatLoss
from sqnjax.fitting._point import Point
from sqnjax.fitting._projected_descent import ProjectedDescent, ProximalDescent
from sqnjax.fitting._rules import MOST_DENSE

_LARGEST_EXPLICIT, _LARGEST_DENSE = 200, 2500  # parameters
_DENSE, _LIMITED = compiled(self_scaled_broyden()), compiled(limited_broyden())


def measures(loss: FlatLoss) -> bool:
    """Whether the parameters are few enough for Hessians."""
    return loss.layout.size <= (MOST_DENSE if loss.constraints is None else _LARGEST_EXPLICIT)


def model_for(loss: FlatLoss) -> CurvatureModel:
    if loss.constraints is not None and measures(loss):
        return explicit_bfgs(scaled=True)
    return _DENSE if loss.layout.size <= _LARGEST_DENSE else _LIMITED


def first_descent(loss: FlatLoss, point: Point) -> Any:
    xp, constraints = namespace(point.x), loss.constraints
    curvature = model_for(loss).init(point.x)
    if constraints is None:
        basis = xp.eye(len(point.x), dtype=point.x.dtype) if measures(loss) else None
        return Descent(point, basis, curvature)
    if measures(loss):
        return ProximalDescent(point, constraints, curvature, xp.zeros_like(point.x))
    return ProjectedDescent(point, constraints, curvature)
