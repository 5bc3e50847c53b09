"""Curvature models: approximations B of the Hessian that learn from secant pairs."""

from sqnjax.curvature._barzilai_borwein import barzilai_borwein
from sqnjax.curvature._bfgs import damped_bfgs, regularized_bfgs
from sqnjax.curvature._broyden import inverse_bfgs, self_scaled_broyden
from sqnjax.curvature._lbfgs import damped_lbfgs
from sqnjax.curvature._limited_broyden import limited_broyden
from sqnjax.curvature._model import Bounds, CurvatureModel, PairInfo
from sqnjax.curvature._scaled_lbfgs import scaled_lbfgs

__all__ = [
    "Bounds",
    "CurvatureModel",
    "PairInfo",
    "barzilai_borwein",
    "damped_bfgs",
    "damped_lbfgs",
    "inverse_bfgs",
    "limited_broyden",
    "regularized_bfgs",
    "scaled_lbfgs",
    "self_scaled_broyden",
]
