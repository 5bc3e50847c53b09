"""A model with its state on the device, for steps that are otherwise taken in NumPy."""

from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._types import PyTree
from sqnjax.curvature._model import CurvatureModel
from sqnjax.runtime import _programs


def on_device(model: CurvatureModel) -> CurvatureModel:
    """For flat vectors, and a model that takes Bs."""
    functions = _init, _precondition, _absorb
    return CurvatureModel(*map(Partial, functions, model[:3]))


def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _init(init: Any, x: Array) -> PyTree:
    return _programs.call(_apply, init, x)


def _precondition(precondition: Any, state: PyTree, gradient: Array) -> Array:
    return namespace(gradient).asarray(_programs.call(_apply, precondition, state, gradient))


def _absorb(absorb: Any, state: PyTree, s: Array, y: Array, bs: Array = None) -> Any:
    return _programs.call(_apply, absorb, state, s, y, bs)
