"""Lets the settings of any optimizer's factory change without a new compilation."""

from collections.abc import Callable
from typing import Any

import optax
from jax.tree_util import Partial

from sqnjax.core._types import PyTree
from sqnjax.runs._extras import update_with_extras
from sqnjax.runtime import _programs

Factory = Callable[..., optax.GradientTransformation]


def with_traced_settings(factory: Factory, settings: dict) -> optax.GradientTransformation:
    """`factory(**settings)`, as a pytree whose leaves include the floats among the settings."""
    optimizer = factory(**settings)
    if _programs.static_part(optimizer) == _programs.static_part(factory(**settings)):
        return optimizer  # it is one already
    parts = (Partial(function, factory, settings) for function in (_init, _update))
    return optax.GradientTransformationExtraArgs(*parts)


def _init(factory: Factory, settings: dict, params: PyTree) -> PyTree:
    return factory(**settings).init(params)


def _update(factory: Factory, settings: dict, *arguments: Any, **extras: Any) -> Any:
    return update_with_extras(factory(**settings), *arguments, **extras)
