"""Counts the gradients and Hessian products that an optimizer takes through the loss that it gets.

Each differentiation of the loss leaves a mark in the update's trace, so a product leaves two.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sqnjax.core._types import PyTree
from sqnjax.runtime import _unstable

Extras = dict[str, Any]


class _UsesTheLoss(BaseException):
    """Ends a plain call of the update. No `except Exception` in an optimizer can swallow it."""


def with_count(update: Callable[[Extras], PyTree], extras: Extras) -> tuple[PyTree, Any]:
    """Returns `update(extras)`, and the gradients that it took, in batches of the step's size.

    Our own optimizers report theirs, and reach the function as `uncounted`. Most others never call
    it. So the update is traced a second time only if it does.
    """

    def stop(*_: Any, **__: Any) -> Any:
        raise _UsesTheLoss

    try:
        return update(_with_wrapped_functions(extras, lambda *_: functools.partial(stop))), 0
    except _UsesTheLoss:
        pass
    marking = _with_wrapped_functions(extras, functools.partial(_marking, extras["batch"]))
    trace, shapes = _unstable.trace(lambda: update(marking))
    *outputs, count = _unstable.evaluate_and_count(trace)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), count


def _with_wrapped_functions(extras: Extras, wrap: Callable[..., Any]) -> Extras:
    wrapped = dict(extras)
    for name in extras.keys() & {"value_fn", "gradient_fn"}:
        wrapped[name] = functools.wraps(extras[name])(wrap(name, extras[name]))
        wrapped[name].uncounted = extras[name]
    return wrapped


def _marking(own_batch: PyTree, name: str, function: Any) -> Any:
    def marking(params: PyTree, batch: PyTree = own_batch, **others: Any) -> PyTree:
        output, weight = function(params, batch, **others), -(-_rows(batch) // _rows(own_batch))
        if name == "value_fn":
            return _marked_if_differentiated(weight, output)
        _unstable.marked(jnp.real(jax.tree.leaves(output)[0]).sum(), weight)
        return output

    return marking


def _rows(batch: PyTree) -> int:
    shapes = filter(None, map(jnp.shape, jax.tree.leaves(batch)))
    return max(next(shapes, (1,))[0], 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked_if_differentiated(weight: int, value: jax.Array) -> jax.Array:
    return value


@_marked_if_differentiated.defjvp
def _mark_the_tangent(weight: int, primals: Any, tangents: Any) -> Any:
    (value,), (tangent,) = primals, tangents
    # This factor is 1. Through it, `vmap` and a second derivative reach the mark, and multiply it.
    one = 1 + 0 * jnp.where(jnp.isfinite(value), value, 0)
    return value, one * _unstable.marked(tangent, weight)
