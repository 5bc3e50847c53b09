"""Curvature models: approximations B of the Hessian that learn from secant pairs."""

from sqnjax.curvature._barzilai_borwein import BarzilaiBorweinState, barzilai_borwein
from sqnjax.curvature._bfgs import damped_bfgs, regularized_bfgs
from sqnjax.curvature._broyden import BroydenState, inverse_bfgs, self_scaled_broyden
from sqnjax.curvature._kronecker.model import KroneckerLbfgsState, kronecker
from sqnjax.curvature._lbfgs import LbfgsState, damped_lbfgs
from sqnjax.curvature._limited_broyden import LimitedBroydenState, limited_broyden
from sqnjax.curvature._model import Bounds, CurvatureModel, PairInfo
from sqnjax.curvature._scaled_lbfgs import ScaledLbfgsState, scaled_lbfgs

__all__ = [
    "BarzilaiBorweinState",
    "Bounds",
    "BroydenState",
    "CurvatureModel",
    "KroneckerLbfgsState",
    "LbfgsState",
    "LimitedBroydenState",
    "PairInfo",
    "ScaledLbfgsState",
    "barzilai_borwein",
    "damped_bfgs",
    "damped_lbfgs",
    "inverse_bfgs",
    "kronecker",
    "limited_broyden",
    "regularized_bfgs",
    "scaled_lbfgs",
    "self_scaled_broyden",
]
