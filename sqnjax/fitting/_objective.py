"""The objective and its derivatives on a sample of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import Array
from sqnjax.core._types import PyTree
from sqnjax.fitting._flat_loss import FlatLoss, Precision
from sqnjax.fitting._point import Point
from sqnjax.fitting._rows import Rows
from sqnjax.runtime import _programs, _threads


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
        return self.mean(FlatLoss.value, self.rows.total, x) + self.loss.penalty(x)

    def point(self, x: Array, size: Array) -> Point:
        x = self.loss.feasible(x)
        return self.loss.point(x, *self.mean(FlatLoss.value_and_gradient, size, x))

    def products(self, x: Array, directions: Array, size: Array) -> Array:
        return self.mean(FlatLoss.products, size, x, directions)

    def values_between(self, start: Array, end: Array) -> list[Array]:
        """At both ends and halfway. A start of zeros alone would hide the features."""
        return [self.point(x, self.rows.total).value for x in (start, (start + end) / 2, end)]

    def aux(self, x: Array) -> PyTree:
        """What the loss returns beside its value, on all the rows."""
        return _programs.call(_aux, self.loss, x, self.rows)

    def rows_for_round(self, number: Array) -> Rows:
        """Those that its batches come from."""
        return self.rows

    def mean(self, function: Callable[..., PyTree], size: Array, *inputs: Array) -> Any:
        """Of `function(loss, *inputs, batch)` over a sample of this many rows."""
        inputs = tuple(each.astype(self.loss.layout.dtype) for each in inputs)
        if not isinstance(inputs[0], np.ndarray):
            return _programs.call(_part, self, function, inputs, jnp.int32(size), (0, 1))
        most = 1 if self.chunk is None or self.rows.mesh else size // self.chunk
        arguments = self, function, inputs, np.int32(size)
        return self._parts.sum(_part, arguments, kind=(function, inputs[-1].shape), most=most)

    @functools.cached_property
    def _parts(self) -> _threads.Parts:
        return _threads.Parts()


def _aux(loss: FlatLoss, x: jax.Array, rows: Rows) -> PyTree:
    return loss.aux(x, rows.whole())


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
