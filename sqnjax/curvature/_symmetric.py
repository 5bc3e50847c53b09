"""A symmetric matrix that is scaled, and gains three squares, at every update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._control import when

# Rewriting a larger matrix costs more than both of a step's products, so its updates wait and are
# added together. Saved states depend on these numbers.
_LARGEST_EAGER, _MOST_WAITING = 1000, 16
_BLOCK = 128  # The waiting updates are added to this many rows at a time.


class Symmetric(NamedTuple):
    """The matrix factor · entries + rowsᵀ diag(signs) rows.

    It stays exactly symmetric, since repeated scaling would amplify any asymmetry.
    """

    entries: Array
    factor: Array
    rows: Array | None
    signs: Array | None
    waiting: Array  # The number of updates in `rows` that have yet to be added to `entries`.

    @classmethod
    def identity(cls, like: Array) -> "Symmetric":
        xp, size = namespace(like), len(like)
        rows = xp.zeros((3 * _MOST_WAITING, size), like.dtype) if size > _LARGEST_EAGER else None
        signs = None if rows is None else xp.zeros(len(rows), like.dtype)
        return cls(
            xp.eye(size, dtype=like.dtype), xp.ones((), like.dtype), rows, signs, xp.int32(0)
        )

    def times(self, vector: Array) -> Array:
        if self.rows is None:
            return self.entries @ vector
        return self.factor * (self.entries @ vector) + self.signs * (self.rows @ vector) @ self.rows

    def changed(self, factor: Array, rows: Array, signs: Array) -> "Symmetric":
        """Returns factor · self + rowsᵀ diag(signs) rows."""
        if self.rows is None or self.signs is None:
            return self._replace(entries=factor * self.entries + _squares(rows, signs))
        place = 3 * self.waiting
        rows = lax.dynamic_update_slice_in_dim(self.rows * factor**0.5, rows, place, 0)
        signs = lax.dynamic_update_slice_in_dim(self.signs, signs, place, 0)
        grown = Symmetric(self.entries, factor * self.factor, rows, signs, self.waiting + 1)
        return when(grown.waiting == _MOST_WAITING, _add_waiting, grown)


def _add_waiting(matrix: Symmetric) -> Symmetric:
    """Adds the waiting updates to the entries, in blocks, so that no second matrix is made."""
    rows, signs, size = matrix.rows, matrix.signs, len(matrix.entries)
    assert rows is not None
    assert signs is not None
    signed = (signs[:, None] * rows).T

    def add_block(entries: Array, first: Array, length: int) -> Array:
        old, left = (lax.dynamic_slice_in_dim(each, first, length) for each in (entries, signed))
        return lax.dynamic_update_slice_in_dim(entries, matrix.factor * old + left @ rows, first, 0)

    blocks, left_over = divmod(size, _BLOCK)
    entries = lax.fori_loop(
        0, blocks, lambda i, e: add_block(e, i * _BLOCK, _BLOCK), matrix.entries
    )
    entries = add_block(entries, blocks * _BLOCK, left_over)
    one = jnp.ones_like(matrix.factor)
    return Symmetric(entries, one, jnp.zeros_like(rows), jnp.zeros_like(signs), 0 * matrix.waiting)


def _squares(rows: Array, signs: Array) -> Array:
    if namespace(rows) is not jnp:
        return (rows.T * signs) @ rows
    # XLA fuses outer products into the one pass over the matrix, but not a matrix product.
    return sum(jnp.outer(sign * row, row) for sign, row in zip(signs, rows, strict=True))
