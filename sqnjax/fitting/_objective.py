"""The user's loss as a function of one real vector, and its derivatives on a sample of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core._arrays import Array
from sqnjax.core._types import PyTree
from sqnjax.fitting._layout import Layout
from sqnjax.fitting._rows import Rows
from sqnjax.runtime import _programs, _threads


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class FlatLoss(NamedTuple):
    """The loss on one batch."""

    function: Any  # `None` if there is only a gradient, and the loss then counts as zero
    layout: Layout
    given_gradient: Any = None
    directions_at_once: int = 1
    by_differences: bool = False  # for a loss that JAX cannot differentiate twice

    def value(self, x: jax.Array, batch: PyTree) -> jax.Array:
        if self.function is None:
            return jnp.zeros((), x.dtype)
        params = self.layout.unflatten(x)
        return self.function(params) if batch is None else self.function(params, batch)

    def value_and_gradient(self, x: jax.Array, batch: PyTree) -> tuple[jax.Array, jax.Array]:
        if self.given_gradient is None:
            value, gradient = jax.value_and_grad(self.value)(x, batch)
            return value.astype(x.dtype), gradient
        gradient = self.given_gradient(self.layout.unflatten(x), batch)
        if Layout.of(gradient).shapes != self.layout.shapes:
            raise TypeError(f"gradient must return a pytree shaped like params, not {gradient}.")
        return self.value(x, batch).astype(x.dtype), self.layout.flatten(gradient, jnp)

    def products(self, x: jax.Array, directions: jax.Array, batch: PyTree) -> jax.Array:
        """The Hessian times each row of `directions`."""
        at_once = min(self.directions_at_once, len(directions))

        def gradient(x: jax.Array) -> jax.Array:
            return self.value_and_gradient(x, batch)[1]

        def difference(direction: jax.Array) -> jax.Array:
            step = float(jnp.finfo(self.layout.coarsest).eps) ** (1 / 3)
            ends = lax.map(gradient, jnp.stack([x + step * direction, x - step * direction]))
            return (ends[0] - ends[1]) / (2 * step)

        if self.by_differences:
            return lax.map(difference, directions)
        if at_once == len(directions):
            return jax.vmap(lambda direction: jax.jvp(gradient, (x,), (direction,))[1])(directions)
        return lax.map(jax.linearize(gradient, x)[1], directions, batch_size=at_once)

    def product_cost(self, directions: int) -> int:
        """In gradients."""
        return 2 * directions if self.by_differences else directions + 1


class Precision:
    """For an objective whose `dtype` is the coarsest among its parameters and its loss."""

    loss: FlatLoss
    dtype: np.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def product_accuracy(self) -> float:
        return self.eps ** (2 / 3) if self.loss.by_differences else self.eps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective(Precision):
    """The loss on the rows. It answers in NumPy if it is asked in NumPy.

    Attributes:
        loss: The loss on a batch.
        rows: The data.
        chunk: The rows in one call of the loss, or `None` for all of them at once.
        dtype: The coarsest among the parameters and the loss.
    """

    loss: FlatLoss
    rows: Rows
    chunk: int | None
    dtype: np.dtype

    def value(self, x: Array) -> Array:
        return self._mean(FlatLoss.value, self.rows.total, x)

    def point(self, x: Array, size: Array) -> Point:
        return Point(x, *self._mean(FlatLoss.value_and_gradient, size, x))

    def products(self, x: Array, directions: Array, size: Array) -> Array:
        return self._mean(FlatLoss.products, size, x, directions)

    def _mean(self, function: Callable[..., PyTree], size: Array, *inputs: Array) -> Any:
        inputs = tuple(each.astype(self.loss.layout.dtype) for each in inputs)
        if not isinstance(inputs[0], np.ndarray):
            return _programs.call(_part, self, function, inputs, jnp.int32(size), (0, 1))
        most = 1 if self.chunk is None or self.rows.mesh else size // self.chunk
        arguments = self, function, inputs, np.int32(size)
        return self._parts.sum(_part, arguments, kind=(function, inputs[-1].shape), most=most)

    @functools.cached_property
    def _parts(self) -> _threads.Parts:
        return _threads.Parts()


def _part(
    objective: Objective,
    function: Callable[..., PyTree],
    inputs: tuple[jax.Array, ...],
    size: jax.Array,
    part: tuple[Any, Any],
) -> PyTree:
    def on_batch(batch: PyTree) -> PyTree:
        return _programs.call(function, objective.loss, *inputs, batch)  # traced once per shape

    if objective.chunk is None:
        return function(objective.loss, *inputs, objective.rows.whole())
    return objective.rows.mean(on_batch, objective.chunk, size, part)
