"""Curvature models: approximations B of the Hessian that learn from secant pairs."""

from sqnjax.curvature._barzilai_borwein import barzilai_borwein
from sqnjax.curvature._bfgs import damped_bfgs, regularized_bfgs
from sqnjax.curvature._lbfgs import damped_lbfgs
from sqnjax.curvature._model import Bounds, CurvatureModel, PairInfo

__all__ = [
    "Bounds",
    "CurvatureModel",
    "PairInfo",
    "barzilai_borwein",
    "damped_bfgs",
    "damped_lbfgs",
    "regularized_bfgs",
]
