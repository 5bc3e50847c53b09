"""Finds the traced values on which an objective depends, even through a closure."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from sqnjax.core import _models, _squares
from sqnjax.core._types import PyTree
from sqnjax.fitting.objective import OnRows
from sqnjax.runtime import _unstable
from sqnjax.runtime._identity import Identity


def tracers_in(tree: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    hidden = [each.value for leaf in leaves if isinstance(leaf, Identity) for each in leaf.opaque]
    return [each for each in (*leaves, *hidden) if isinstance(each, jax.core.Tracer)]


def lifted(objective: OnRows) -> OnRows:
    """Returns the objective with every tracer among its leaves, where JAX can replace it."""
    leaves = jax.tree.leaves(objective.loss.function)
    identity = next((leaf for leaf in leaves if isinstance(leaf, Identity)), None)
    if not (values := tracers_in(identity)):
        return objective

    def lift(function: Any) -> Partial:
        return Partial(_with_values, function, identity, values)

    loss = objective.loss._replace(function=_squares.wrapped(objective.loss.function, lift))
    return dataclasses.replace(objective, loss=loss)


def _with_values(
    function: Any, identity: Identity, values: list[Any], params: PyTree, *batch: Any
) -> Any:
    fitted, fixed = _models.split(params)  # A module may only be changed in the trace that made it.
    traced, shapes = _unstable.trace(lambda: function(fixed.join(fitted), *batch))
    code, constants = _unstable.split_constants(traced)
    new = dict(zip(map(id, tracers_in(identity)), values, strict=True))
    outputs = _unstable.evaluate(code, [new.get(id(each), each) for each in constants], [])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def without_derivatives(function: Callable[..., Any], *arguments: Any) -> Any:
    """Returns `function(*arguments)`, with the arguments' derivatives stopped.

    Under `grad` alone the tracers have values, so the function is then called on plain arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    if any(traced) and (values := _unstable.known_values(leaves)) is not None:
        with _unstable.outside_transformations():
            return function(*jax.tree.unflatten(structure, values))
    stopped = [
        jax.lax.stop_gradient(x) if each else x for x, each in zip(leaves, traced, strict=True)
    ]
    return function(*jax.tree.unflatten(structure, stopped))


def refuse_derivatives(name: str, *trees: PyTree) -> None:
    """Makes JAX raise a clear error if it is asked to differentiate anything in these trees."""
    if tracers := tracers_in(trees):
        _refusing(name, tracers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(name: str, tracers: list[Any]) -> float:
    return 0.0


@_refusing.defjvp
def _refuse(name: str, *_: Any) -> Any:
    raise TypeError(
        f"{name} cannot be differentiated. Derivatives go through the params, loss and aux of "
        "minimize, also on a fixed sample. To hold this result constant, apply "
        "jax.lax.stop_gradient to its inputs."
    )
