"""Adapters that let a fit in NumPy use a curvature model whose state is on the device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._layout import Layout
from sqnjax.core._types import PyTree
from sqnjax.curvature._model import CurvatureModel
from sqnjax.runtime import _programs


def on_device(model: CurvatureModel) -> CurvatureModel:
    """Returns the model with its functions compiled.

    The model must work on flat vectors, and its `absorb` must take the product Bs.
    """
    init, precondition, absorb = map(Partial, (_init, _precondition, _absorb), model[:3])
    return CurvatureModel(init, precondition, absorb)


def on_flat(model: CurvatureModel, layout: Layout) -> CurvatureModel:
    """Returns a model for flat vectors, from one that needs the shapes of the leaves."""
    real = dataclasses.replace(layout, dtypes=(layout.dtype,) * len(layout.dtypes))
    functions = _init_flat, _precondition_flat, _absorb_flat
    init, precondition, absorb = (Partial(function, model, real) for function in functions)
    return CurvatureModel(init, precondition, absorb)


def _init_flat(model: CurvatureModel, layout: Layout, x: Array) -> PyTree:
    return model.init(layout.unflatten(x))


def _precondition_flat(model: CurvatureModel, layout: Layout, state: PyTree, x: Array) -> Array:
    return layout.flatten(model.precondition(state, layout.unflatten(x)), jnp)


def _absorb_flat(model: CurvatureModel, layout: Layout, state: PyTree, *pair: Array) -> Any:
    return model.absorb(state, *(x if x is None else layout.unflatten(x) for x in pair))


def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _init(init: Any, x: Array) -> PyTree:
    return _programs.call(_apply, init, x, quick=True)


def _precondition(precondition: Any, state: PyTree, gradient: Array) -> Array:
    product = _programs.call(_apply, precondition, state, gradient, quick=True)
    return namespace(gradient).asarray(product)


def _absorb(absorb: Any, state: PyTree, s: Array, y: Array, bs: Array = None) -> Any:
    return _programs.call(_apply, absorb, state, s, y, bs, quick=True)
