"""Residuals as one vector, and their Jacobian in as few passes as the rows allow."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core import _squares
from sqnjax.core._types import PyTree
from sqnjax.data import _slicing
from sqnjax.runtime import _unstable

Linear = Callable[[jax.Array], jax.Array]

# Up to this many parameters, forward mode over all rows is as quick as a pass for each row.
FEW_PARAMETERS = 16
_ROWS_AT_ONCE = 128  # The work on this many rows stays in cache.
_DIRECTIONS_AT_ONCE = 16  # Each direction is a pass over all the rows, and this many stay in cache.


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals `function(x, batch)` on one batch, as a function of a flat x."""

    function: Callable[[jax.Array, PyTree], PyTree]
    batch: PyTree

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([leaf.ravel() for leaf in self._leaves(x, self.batch)])

    def count(self, x: jax.Array) -> int:
        """Returns the number of residuals, by which their sum of squares is divided."""
        return _squares.count(jax.eval_shape(lambda: self.function(x, self.batch)))

    def sizes(self, x: jax.Array) -> list[int]:
        """Returns the number of real entries in each leaf of the residuals."""
        return [leaf.size for leaf in self._shapes(x)]

    def has_forward_mode(self, x: jax.Array) -> bool:
        """Returns whether `jvp` works. It fails through a `custom_vjp`, as in `odeint`."""
        return _unstable.has_forward_mode(self, x)

    def linearized(self, x: jax.Array) -> tuple[jax.Array, Linear, Linear]:
        """Returns the residuals, v ↦ Jv, and r ↦ Jᵀr."""
        if self.has_forward_mode(x):
            values, push = jax.linearize(self, x)
            pull = jax.linear_transpose(push, x)
            return values, push, lambda each: pull(each)[0]
        values, pull = jax.vjp(self, x)

        def difference(direction: jax.Array) -> jax.Array:
            """Returns J · direction by central differences.

            The direction must be about as long as the distance over which the residuals change.
            """
            step = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
            return (self(x + step * direction) - self(x - step * direction)) / (2 * step)

        return values, difference, lambda each: pull(each)[0]

    def has_rows(self, x: jax.Array) -> bool:
        return any(self.row_counts(x))

    def row_counts(self, x: jax.Array) -> list[int]:
        """Returns each leaf's rows, or 0 if going row by row is impossible or slower."""
        shapes = [leaf.shape for leaf in self._shapes(x)]
        return [each[0] if self._takes_rows(x, i, each) else 0 for i, each in enumerate(shapes)]

    def squares_by_row(self, x: jax.Array, values: jax.Array) -> dict[int, jax.Array]:
        """Returns each row's sum of squared residuals, keyed by the number of rows in the leaf."""
        ends = list(itertools.accumulate(self.sizes(x)))
        squares: dict[int, Any] = {}
        for leaf, rows in zip(jnp.split(values**2, ends[:-1]), self.row_counts(x), strict=True):
            if rows:
                squares[rows] = squares.get(rows, 0) + leaf.reshape(rows, -1).sum(axis=1)
        return squares

    def passes(self, x: jax.Array) -> tuple[int, int]:
        """Returns the passes over the batch that `jacobian_by_rows` and `jacobian` take."""
        lengths, sizes = self.row_counts(x), self.sizes(x)
        whole = _passes(len(x), sum(sizes)) if self.has_forward_mode(x) else sum(sizes)
        if not any(lengths):
            return whole, whole
        # A leaf without rows counts as a batch of its own size.
        pairs = zip(sizes, lengths, strict=True)
        calls = sum(size if length else size * _passes(len(x), size) for size, length in pairs)
        return math.ceil(calls / max(lengths)), whole

    def jacobian(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns (residuals, Jacobian)."""
        return _whole(self, x)

    def jacobian_by_rows(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns (residuals, Jacobian), if each row's residuals depend on that row alone.

        A leaf of the residuals belongs to the leaves of the batch that are as long as it is.
        """
        parts = [
            self._of_rows(x, index, length)
            if length
            else _whole(lambda x, index=index: self._leaves(x, self.batch)[index].ravel(), x)
            for index, length in enumerate(self.row_counts(x))
        ]
        values, rows = zip(*parts, strict=True)
        return jnp.concatenate(values), jnp.concatenate(rows)

    def _leaves(self, x: jax.Array, batch: PyTree) -> list[jax.Array]:
        return [leaf.astype(x.dtype) for leaf in _squares.leaves_of(self.function(x, batch))]

    def _shapes(self, x: jax.Array) -> list[Any]:
        return jax.eval_shape(lambda: self._leaves(x, self.batch))

    def _row(self, length: int, row: jax.Array) -> PyTree:
        def take(leaf: Any) -> Any:
            return leaf[row][None] if jnp.shape(leaf)[:1] == (length,) else leaf

        return _slicing.map_rows(
            lambda x: take(jnp.asarray(x)) if hasattr(x, "shape") else x, self.batch
        )

    def _takes_rows(self, x: jax.Array, index: int, shape: tuple[int, ...]) -> bool:
        if not shape or not shape[0] or len(x) <= FEW_PARAMETERS:
            return False
        try:
            alone = jax.eval_shape(lambda: self._leaves(x, self._row(shape[0], jnp.int32(0))))
        except (TypeError, ValueError, IndexError, AssertionError):
            return False
        return alone[index].shape == (1, *shape[1:]) and math.prod(shape[1:]) < len(x)

    def _of_rows(self, x: jax.Array, index: int, length: int) -> tuple[jax.Array, jax.Array]:
        def of_row(row: jax.Array) -> tuple[jax.Array, jax.Array]:
            batch = self._row(length, row)
            values, pull = jax.vjp(lambda x: self._leaves(x, batch)[index].ravel(), x)
            return values, jax.vmap(pull)(jnp.eye(len(values), dtype=x.dtype))[0]

        values, rows = lax.map(of_row, jnp.arange(length), batch_size=min(_ROWS_AT_ONCE, length))
        return values.ravel(), rows.reshape(-1, len(x))


def _passes(parameters: int, residuals: int) -> int:
    return parameters if parameters <= max(residuals, FEW_PARAMETERS) else residuals


def _whole(function: Callable[..., jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns (values, Jacobian), in forward or reverse mode, whichever takes fewer passes."""
    is_tall = _passes(len(x), jax.eval_shape(lambda: function(x)).size) == len(x)
    if is_tall and _unstable.has_forward_mode(function, x):
        values, push = jax.linearize(function, x)
        return values, _along_axes(push, x).T
    values, pull = jax.vjp(function, x)
    return values, _along_axes(lambda unit: pull(unit)[0], values)


def _along_axes(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    def along(axis: jax.Array) -> jax.Array:
        return linear((jnp.arange(len(like)) == axis).astype(like.dtype))

    axes = jnp.arange(len(like))
    if len(like) <= _DIRECTIONS_AT_ONCE:
        return jax.vmap(along)(axes)
    return lax.map(along, axes, batch_size=_DIRECTIONS_AT_ONCE)
