"""CUTEst's problems (Gould, Orban and Toint, 2015), as `sif2jax` has them."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Problem(NamedTuple):
    loss: Callable[[jax.Array], jax.Array]
    start: np.ndarray


_FAMILIES = {
    "unconstrained": {"_unconstrained_minimisation": "unconstrained_minimisation_problems"},
    "bounded": {
        "_bounded_minimisation": "bounded_minimisation_problems",
        "_quadratic_problems": "bounded_quadratic_problems",
    },
}


def family(name: str) -> dict[str, Any]:
    """By name. Importing all of `sif2jax` takes minutes, so its two outer packages are not run."""
    for package in "sif2jax", "sif2jax.cutest":
        if package not in sys.modules:
            sys.modules[package] = importlib.util.module_from_spec(
                importlib.util.find_spec(package)
            )
    bases = vars(importlib.import_module("sif2jax._problem"))  # some problems ask the package
    vars(sys.modules["sif2jax"]).update({key: bases[key] for key in bases if "Abstract" in key})
    every = {
        each.name: each
        for module, problems in _FAMILIES[name].items()
        for each in getattr(importlib.import_module(f"sif2jax.cutest.{module}"), problems)
    }
    return dict(sorted(every.items()))


def unconstrained(problem: Any) -> Problem:
    args = problem.args
    return Problem(lambda x: problem.objective(x, args), np.asarray(problem.y0, float))
