"""Stochastic quasi-Newton optimizers for JAX."""

from sqnjax import _moved, curvature, problems, tasks, theory
from sqnjax.benchmarking._baselines import baselines
from sqnjax.benchmarking._benchmark import benchmark
from sqnjax.core._records import History, Status
from sqnjax.core._squares import mean_squares
from sqnjax.fitting._covariance import covariance, standard_errors
from sqnjax.fitting._expectation import minimize_expectation
from sqnjax.fitting._minimize import minimize
from sqnjax.fitting.engine import Fit
from sqnjax.runs._certificate import Certificate, certify
from sqnjax.runs._compare import Comparison
from sqnjax.runs._evaluation_point import evaluated_at
from sqnjax.runs._problem import Problem
from sqnjax.runs._results import Runs, Summary
from sqnjax.runs._runner import run
from sqnjax.runs._selection import RandomIterate
from sqnjax.runs._task import Task
from sqnjax.runs._train import train
from sqnjax.runs._training import Training
from sqnjax.studies._compare import compare
from sqnjax.studies._results import Study
from sqnjax.studies._spaces import LogRange, Range
from sqnjax.studies._study import study
from sqnjax.studies._tunable import tunable
from sqnjax.transforms._adapters import (
    MultiStepsState,
    apply_gradients,
    for_numpyro,
    multi_steps,
    with_full_params,
)
from sqnjax.transforms._aliases import (
    byrd_sqn,
    olbfgs,
    res,
    scale_by_res,
    scale_by_scbb,
    scale_by_sdbfgs,
    scale_by_sdlbfgs,
    scbb,
    sdbfgs,
    sdlbfgs,
)
from sqnjax.transforms._diagnostics import Diagnostics, diagnostics
from sqnjax.transforms._gauss_newton import GaussNewtonState, gauss_newton
from sqnjax.transforms._kadam import KadamState, kadam_layout, kadamw, scale_by_kadam
from sqnjax.transforms._kronecker import KroneckerState, kronecker, scale_by_kronecker
from sqnjax.transforms._line_search import LineSearchState, ssbroyden, with_line_search
from sqnjax.transforms._migration import migrate
from sqnjax.transforms._pairs import Pairs
from sqnjax.transforms._quasi_newton import QuasiNewtonState, quasi_newton, scale_by_quasi_newton
from sqnjax.transforms._schedules import harmonic_schedule
from sqnjax.transforms._secant_rate import SecantRateState, scale_by_secant_rate
from sqnjax.transforms._sqn.optimizer import sqn
from sqnjax.transforms._svrg import SvrgState, svrg
from sqnjax.transforms._tuning_free import tuning_free

__version__ = "0.5.0"

_moved.register_old_names()

__all__ = [
    "Certificate",
    "Comparison",
    "Diagnostics",
    "Fit",
    "GaussNewtonState",
    "History",
    "KadamState",
    "KroneckerState",
    "LineSearchState",
    "LogRange",
    "MultiStepsState",
    "Pairs",
    "Problem",
    "QuasiNewtonState",
    "RandomIterate",
    "Range",
    "Runs",
    "SecantRateState",
    "Status",
    "Study",
    "Summary",
    "SvrgState",
    "Task",
    "Training",
    "apply_gradients",
    "baselines",
    "benchmark",
    "byrd_sqn",
    "certify",
    "compare",
    "covariance",
    "curvature",
    "diagnostics",
    "evaluated_at",
    "for_numpyro",
    "gauss_newton",
    "harmonic_schedule",
    "kadam_layout",
    "kadamw",
    "kronecker",
    "mean_squares",
    "migrate",
    "minimize",
    "minimize_expectation",
    "multi_steps",
    "olbfgs",
    "problems",
    "quasi_newton",
    "res",
    "run",
    "scale_by_kadam",
    "scale_by_kronecker",
    "scale_by_quasi_newton",
    "scale_by_res",
    "scale_by_scbb",
    "scale_by_sdbfgs",
    "scale_by_sdlbfgs",
    "scale_by_secant_rate",
    "scbb",
    "sdbfgs",
    "sdlbfgs",
    "sqn",
    "ssbroyden",
    "standard_errors",
    "study",
    "svrg",
    "tasks",
    "theory",
    "train",
    "tunable",
    "tuning_free",
    "with_full_params",
    "with_line_search",
]
