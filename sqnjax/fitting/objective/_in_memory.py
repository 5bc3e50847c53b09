"""The objective and its derivatives on a sample of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import Array
from sqnjax.core._point import Point
from sqnjax.core._types import PyTree
from sqnjax.data._rows import Rows
from sqnjax.fitting.objective import _inspection
from sqnjax.fitting.objective._flat_loss import FlatLoss, Objective
from sqnjax.runtime import _programs


class Batches(NamedTuple):
    """The loss and its rows, from which a round of small steps takes batches."""

    loss: FlatLoss
    rows: Rows

    @property
    def total(self) -> int:
        return self.rows.total

    def take(self, first: jax.Array, size: int) -> tuple[PyTree, jax.Array]:
        return self.rows.batch(first, size)

    def evaluate(self, x: jax.Array, batch: PyTree) -> tuple[jax.Array, jax.Array]:
        return _programs.call(FlatLoss.value_and_gradient, self.loss, x, batch)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnRows(Objective):
    rows: Rows
    # One call of the loss gets this many rows, or all of them if this is `None`.
    chunk: int | None = None

    @property
    def total(self) -> int:
        return self.rows.total

    @property
    def source(self) -> PyTree:
        return self.rows[:2]

    @functools.cached_property
    def operations(self) -> float:
        return _inspection.operations(self.loss, _inspection.shapes(self.rows.own, self.total))

    def value(self, x: Array) -> Array:
        return self.mean(FlatLoss.value, self.total, x) + self.constraints.penalty(x)

    def point(self, x: Array, size: Array = None) -> Point:
        """Returns the loss and gradient at x, on a sample of `size` rows or on all."""
        x, size = self.constraints.feasible(x), self.total if size is None else size
        return self.constraints.point(x, *self.mean(FlatLoss.value_and_gradient, size, x))

    def products(self, x: Array, directions: Array, sample: Array) -> Array:
        return self.mean(FlatLoss.products, sample, x, directions)

    def large_batch(self) -> PyTree:
        return _programs.call(Rows.whole, self.rows) if self.rows.mesh else self.rows.own

    def batches(self, round_number: Array) -> Batches:
        return Batches(self.loss, self.rows)

    def mean(self, function: Callable[..., PyTree], size: Array, *inputs: Array) -> Any:
        """Returns the mean of `function(loss, *inputs, batch)` over a sample of `size` rows."""
        inputs = tuple(each.astype(self.loss.layout.dtype) for each in inputs)
        if not isinstance(inputs[0], np.ndarray):
            return _programs.call(_part, self, function, inputs, jnp.int32(size), (0, 1))
        most = 1 if self.chunk is None or self.rows.mesh else size // self.chunk
        arguments = self, function, inputs, np.int32(size)
        return self.parts.sum(_part, arguments, (function, inputs[-1].shape), most)


def _part(
    objective: OnRows,
    function: Callable[..., PyTree],
    inputs: tuple[jax.Array, ...],
    size: jax.Array,
    part: tuple[Any, Any],
) -> PyTree:
    def on_batch(batch: PyTree) -> PyTree:
        # This way it is traced only once for each shape.
        return _programs.call(function, objective.loss, *inputs, batch)

    if objective.chunk is None:
        return function(objective.loss, *inputs, objective.rows.whole())
    return objective.rows.mean(on_batch, objective.chunk, size, part)
