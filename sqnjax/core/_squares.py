"""A loss that is a mean of squares, and gives access to its residuals."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._types import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MeanSquares:
    residuals: Callable[..., PyTree]
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        output = self.residuals(*arguments, **keywords)
        if not self.has_aux:
            return mean_square(output)
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With has_aux, residuals must return (residuals, metrics), not {output}."
            )
        return mean_square(output[0]), output[1]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.residuals)


def mean_squares(residuals: Callable[..., PyTree], *, has_aux: bool = False) -> Callable[..., Any]:
    """Returns the loss whose value is the mean of the squares of `residuals(*args)`.

    It works with any optimizer. [`minimize`][sqnjax.minimize],
    [`minimize_expectation`][sqnjax.minimize_expectation] and [`run`][sqnjax.run] also see the
    residuals, and take [Gauss-Newton steps](least_squares.md).

    Args:
        residuals: Returns any pytree of arrays. Every entry has the same weight, so a leaf counts
            by its size. Multiply a leaf by √w to give it w times the weight.
        has_aux: It returns `(residuals, metrics)`, and the loss returns `(value, metrics)`.

    Returns:
        The loss, which takes the same arguments.

    Examples:
        >>> t = jnp.linspace(0, 4, 20)
        >>> loss = sqnjax.mean_squares(lambda p, data: p[0] * jnp.exp(-p[1] * data[0]) - data[1])
        >>> print(sqnjax.minimize(loss, jnp.ones(2), (t, 5 * jnp.exp(-2 * t))).params.round(3))
        [5. 2.]
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of the parameters, got {residuals!r}.")
    return MeanSquares(residuals, _checks.flag("has_aux", has_aux))


def wrapped(loss: Any, wrap: Callable[[Any], Any]) -> Any:
    """Returns `wrap(loss)`. For a mean of squares, it wraps the residuals instead."""
    if isinstance(loss, MeanSquares):
        return MeanSquares(wrap(loss.residuals), loss.has_aux)
    return wrap(loss)


def with_aux(loss: Any, has_aux: bool) -> Any:
    """Returns the loss, with a fit's `has_aux` applied to its residuals if it has any."""
    return MeanSquares(loss.residuals, True) if has_aux and isinstance(loss, MeanSquares) else loss


def leaves_of(residuals: PyTree) -> list[jax.Array]:
    """Returns the residuals' leaves as real arrays. A complex entry gets an axis for its parts."""
    leaves = jax.tree.leaves(residuals)
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | int | float | complex):
            raise TypeError(f"residuals must return arrays of numbers, but gave {leaf!r}.")
    if not count(leaves):
        raise TypeError(f"residuals must return at least one number, but gave {residuals!r}.")
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf, 0.0)) for leaf in leaves]
    return [jnp.stack([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x for x in leaves]


def count(residuals: PyTree) -> int:
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(residuals))


def mean_square(residuals: PyTree) -> jax.Array:
    return jnp.asarray(sum(jnp.sum(x**2) for x in leaves_of(residuals))) / count(residuals)
