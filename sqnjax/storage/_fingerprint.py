"""A few numbers that tell one data set from another, and that round-off hardly changes."""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._types import PyTree

# The larger a block, the larger the change of one entry that its round-off hides.
_BLOCKS, _LEAST_ENTRIES, _MOST_ENTRIES = 256, 2**6, 2**16
_ULPS = 16  # Another processor may compute each entry this many units of round-off away.


def fingerprint(tree: PyTree, *, whole: bool = False) -> np.ndarray:
    """Returns a row for each block of each array: a tolerance, and then two weighted sums.

    With `whole`, each array is one block. Those that this process cannot read are left out.
    """
    found = []
    for array in (np.atleast_1d(leaf) for leaf in jax.tree.leaves(tree) if _is_readable(leaf)):
        table = array.reshape(len(array), array[:1].size)
        entries = min(max(table.size // _BLOCKS, _LEAST_ENTRIES), _MOST_ENTRIES)
        rows = max(len(table) if whole else entries // max(table.shape[1], 1), 1)
        found += [_of_block(table[first : first + rows]) for first in range(0, len(table), rows)]
    return np.array(found).reshape(-1, 3)


def folded(tree: PyTree) -> list[list[float]]:
    """Returns a fingerprint with one row for each array, which is short enough for a log's line."""
    blocks = map(fingerprint, jax.tree.leaves(tree))
    return [[float(np.linalg.norm(x[:, 0])), *x[:, 1:].sum(axis=0).tolist()] for x in blocks]


def agree(then: Any, now: np.ndarray) -> bool:
    then = np.reshape(then, (-1, 3))
    return then.shape == now.shape and bool((abs(then - now)[:, 1:] <= then[:, :1]).all())


def _is_readable(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | jax.Array) and isinstance(leaf.dtype, np.dtype)
    return is_array and getattr(leaf, "is_fully_addressable", True)


def _of_block(block: np.ndarray) -> list[float]:
    if not (block.size and jnp.issubdtype(block.dtype, jnp.inexact)):
        return [0, *divmod(zlib.crc32(np.ascontiguousarray(block, np.int64).data), 2**16)]
    eps = float(jnp.finfo(jax.dtypes.canonicalize_dtype(block.dtype)).eps)
    real = np.hstack([block.real, block.imag]) if np.iscomplexobj(block) else block
    values = np.nan_to_num(real.astype(float), copy=False, nan=0.5, posinf=1, neginf=-1)
    # Each column counts alike, whatever its units.
    scales = np.where(values.any(axis=0), abs(values).max(axis=0), 1)
    entries = np.append(values / scales, np.log(scales))
    return [_ULPS * eps * np.linalg.norm(entries), *_weights(len(entries)) @ entries]


@functools.lru_cache(maxsize=4)
def _weights(count: int) -> np.ndarray:
    """Returns two rows of weights that differ at each place, so that a change of order shows."""
    places = np.arange(1, count + 1, dtype=np.uint64)
    mixed = places**2 * np.array([[0x9E3779B97F4A7C15], [0xBF58476D1CE4E5B9]], np.uint64)
    shares = (mixed >> np.uint64(40)).astype(float) / 2**24
    return np.where(shares < 0.5, shares - 1, shares)  # No weight is near zero.
