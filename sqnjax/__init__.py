"""Stochastic quasi-Newton optimizers for JAX."""

from sqnjax import curvature, problems
from sqnjax.runs._problem import Problem
from sqnjax.runs._results import History, Runs, Status, Summary
from sqnjax.runs._runner import run
from sqnjax.runs._selection import RandomIterate
from sqnjax.transforms._adapters import apply_gradients, multi_steps, with_full_params
from sqnjax.transforms._aliases import byrd_sqn, olbfgs, res, scbb, sdbfgs, sdlbfgs
from sqnjax.transforms._diagnostics import Diagnostics, diagnostics
from sqnjax.transforms._pairs import Pairs
from sqnjax.transforms._quasi_newton import quasi_newton, scale_by_quasi_newton
from sqnjax.transforms._scale_by import (
    scale_by_res,
    scale_by_scbb,
    scale_by_sdbfgs,
    scale_by_sdlbfgs,
)
from sqnjax.transforms._schedules import harmonic_schedule
from sqnjax.transforms._svrg import svrg
from sqnjax.runs._compare import compare, Comparison
from sqnjax.runs._certificate import certify, Certificate
