"""Sparse matrices whose rows can be gathered into batches of a fixed shape.

Each row has a fixed number of places, enough for most. What a longer row has beyond those is cut
into pieces in a store that all batches share. So storage and work follow the nonzeros.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._control import with_size

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Overflow:
    """The pieces of all long rows, in the order of the rows. Every batch holds all of them."""

    columns: jax.Array
    values: jax.Array
    owners: jax.Array  # For each piece, the index of the first piece of its row.
    # The mean number of pieces in a row, roughly.
    per_row: float = dataclasses.field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseRows:
    """A sparse matrix as a loss sees it. It has `@`, `shape`, `sum` and `toarray`."""

    columns: jax.Array
    values: jax.Array
    pieces: jax.Array | None  # These are each row's first piece, and how many it has.
    overflow: Overflow | None
    width: int = dataclasses.field(metadata=_STATIC)

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __len__(self) -> int:
        return self.values.shape[0]

    def __matmul__(self, other: Any) -> jax.Array:
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != self.width:
            raise TypeError(
                f"A sparse batch of shape {self.shape} cannot multiply shape {other.shape}. Pass a "
                f"vector or a matrix with {self.width} rows."
            )
        product = _weighted_sums(self.columns, self.values, other)
        if self.overflow is None:
            return product
        # Without this, differentiation would keep room for the largest case in every batch.
        return product + jax.checkpoint(_overflow_sums)(self.overflow, self.pieces, other)

    dot = __matmul__

    def sum(self, axis: int | None = None) -> jax.Array:
        ones = jnp.ones(self.width, jnp.result_type(self.dtype, float))
        if axis in (0, -2):
            return jax.grad(lambda weights: (self @ weights).sum())(ones)
        return (self @ ones).sum() if axis is None else self @ ones

    def toarray(self) -> jax.Array:
        return self @ jnp.eye(self.width, dtype=self.dtype)

    todense = toarray

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("This batch is sparse. Multiply it with @, as in batch @ w.")

    __jax_array__ = __array__


def _weighted_sums(columns: jax.Array, values: jax.Array, other: jax.Array) -> jax.Array:
    picked = other.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if other.ndim == 2:
        return (picked * values[:, :, None]).sum(axis=1)
    terms = picked * values  # On a CPU, a product sums short rows far faster than `sum` does.
    return jnp.dot(terms, jnp.ones(terms.shape[1], terms.dtype), precision="highest")


def _overflow_sums(overflow: Overflow, pieces: jax.Array, other: jax.Array) -> jax.Array:
    first, counts, stored = pieces[:, 0], pieces[:, 1], len(overflow.owners)
    ends = jnp.cumsum(counts)

    def with_room_for(size: int) -> jax.Array:
        # Evaluating every piece once serves any batch, even one that repeats rows.
        if size == stored:
            sums = _weighted_sums(overflow.columns, overflow.values, other)
            sums = jax.ops.segment_sum(sums, overflow.owners, stored, indices_are_sorted=True)
            return sums.at[jnp.where(counts > 0, first, stored)].get(mode="fill", fill_value=0)
        slots = jnp.arange(size, dtype=ends.dtype)
        rows = jnp.searchsorted(ends, slots, side="right")  # Spare slots get a row past the last.
        wanted = jnp.clip((first - ends + counts).at[rows].get(mode="clip") + slots, 0, stored - 1)
        sums = _weighted_sums(overflow.columns[wanted], overflow.values[wanted], other)
        return jax.ops.segment_sum(sums, rows, len(counts), indices_are_sorted=True)

    sizes: list[int] = []
    size = int(1.5 * overflow.per_row * len(counts)) + 4
    while 2 * size < stored:
        sizes, size = [*sizes, size], 6 * size
    return with_size(counts.sum(dtype=float), [*sizes, stored], with_room_for)


def positions_in(data: Any) -> list[Any]:
    """Returns the index arrays of the data's sparse matrices."""
    nodes = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, SparseRows))
    matrices = [node for node in nodes if isinstance(node, SparseRows)]
    rests = [(x.overflow.columns, x.overflow.owners) for x in matrices if x.overflow is not None]
    return jax.tree.leaves([[(x.columns, x.pieces) for x in matrices], rests])


def is_sparse(leaf: Any) -> bool:
    return hasattr(leaf, "tocsr") or type(leaf).__name__ in ("BCOO", "BCSR")


def from_csr(matrix: Any) -> SparseRows:
    """Returns the rows of a SciPy CSR matrix."""
    lengths, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
    rows, width = matrix.shape
    places = int(lengths.max(initial=1))
    if places * rows > 2 * matrix.nnz + rows:
        places = int(np.clip(np.quantile(lengths, 0.8), 1, 2 * lengths.mean() + 1))

    def entries(first: np.ndarray, end: np.ndarray, count: int) -> tuple[Any, Any]:
        if matrix.nnz == len(first) * count and (end - first == count).all():
            return matrix.indices.astype(np.int32).reshape(-1, count), matrix.data.reshape(
                -1, count
            )
        index = first[:, None] + np.arange(count, dtype=first.dtype)
        # The index −1 finds the zero that is appended below.
        index = np.where(index < end[:, None], index, -1)
        columns, values = (np.append(x, x.dtype.type(0)) for x in (matrix.indices, matrix.data))
        return columns.astype(np.int32)[index], values[index]

    head = entries(starts, starts + lengths, places)
    if lengths.max(initial=0) <= places:
        return SparseRows(*head, None, None, width)
    piece = max(places, 8)
    counts = -(-np.maximum(lengths - places, 0) // piece)
    first, row = np.cumsum(counts) - counts, np.repeat(np.arange(rows), counts)
    begins = starts[row] + places + (np.arange(len(row)) - first[row]) * piece
    rest = entries(begins, (starts + lengths)[row], piece)
    overflow = Overflow(*rest, first[row].astype(np.int32), len(row) / rows)
    return SparseRows(*head, np.column_stack([first, counts]).astype(np.int32), overflow, width)  # type: ignore[arg-type]


def coordinates(matrix: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the rows, columns and values of a JAX sparse matrix. Its padding becomes zeros."""
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    inside = (matrix.indices < np.array(matrix.shape)).all(axis=1)
    rows, columns = jnp.where(inside, matrix.indices.T, 0).astype(jnp.int32)
    return rows, columns, jnp.where(inside, matrix.data, jnp.zeros((), matrix.dtype))


def from_traced(matrix: Any) -> SparseRows:
    """Returns the rows of a traced matrix. Their lengths are unknown, so each entry is a piece."""
    (count, width), (rows, columns, values) = matrix.shape, coordinates(matrix)
    order = jnp.argsort(rows)
    counts = jnp.bincount(rows, length=count).astype(jnp.int32)
    first = jnp.cumsum(counts, dtype=jnp.int32) - counts
    overflow = Overflow(
        columns[order, None], values[order, None], first[rows[order]], len(rows) / count
    )
    head = jnp.zeros((count, 1), jnp.int32), jnp.zeros((count, 1), values.dtype)
    return SparseRows(*head, jnp.column_stack([first, counts]), overflow, width)
