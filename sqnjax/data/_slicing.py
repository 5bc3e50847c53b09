"""Taking rows of a data set, and averaging over them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.data._sparse import Overflow

_CHUNK_BYTES = 2**20
_LEAST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 256, 4096


def is_shared(node: Any) -> bool:
    """Returns whether a part of a data set belongs to all rows, and goes whole into each batch."""
    return isinstance(node, Overflow)


def map_rows(function: Callable[..., Any], data: PyTree, *others: PyTree) -> PyTree:
    """Applies `jax.tree.map` to the arrays whose leading axis is the row."""
    return jax.tree.map(
        lambda x, *more: x if is_shared(x) else function(x, *more), data, *others, is_leaf=is_shared
    )


def count_rows(data: PyTree) -> int:
    return len(jax.tree.leaves(data)[0])


def own_copy(tree: PyTree) -> PyTree:
    """Returns the tree with copies of its NumPy arrays, which a CPU device might use in place."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(
        lambda x: jax.device_put(x.copy()) if isinstance(x, np.ndarray) else x, tree
    )


def take(data: PyTree, rows: jax.Array) -> PyTree:
    return map_rows(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), data)


def in_order(data: PyTree, first: jax.Array | int, size: int) -> PyTree:
    return map_rows(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size, allow_negative_indices=False), data
    )


def sample(data: PyTree, key: jax.Array, size: int) -> PyTree:
    """Returns `size` rows, drawn uniformly with replacement."""
    return take(data, jax.random.randint(key, (size,), 0, count_rows(data), jnp.int32))


def mean_over_rows(batch_mean: Callable[[PyTree], PyTree], data: PyTree) -> PyTree:
    """Returns `batch_mean(data)`, computed in chunks so that memory does not grow with the rows."""
    rows = count_rows(data)
    fitting = _CHUNK_BYTES * rows // max(_trees.nbytes(data), 1)
    size = min(max(fitting, _LEAST_CHUNK_ROWS), _MOST_CHUNK_ROWS)
    if rows <= size:
        return batch_mean(data)

    def weighted_mean(first: jax.Array | int, length: int) -> PyTree:
        return _trees.scale(length / rows, batch_mean(in_order(data, first, length)))

    def add_chunk(index: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return _trees.add_compensated(*carry, weighted_mean(index * size, size))

    whole, rest = divmod(rows, size)
    zero = _trees.zeros_like(jax.eval_shape(lambda: weighted_mean(0, size)))
    last = weighted_mean(rows - rest, rest) if rest else zero
    return lax.fori_loop(0, whole, add_chunk, (last, zero))[0]
