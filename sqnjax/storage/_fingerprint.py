"""A few numbers that tell one data set from another, and that round-off hardly changes."""

import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# For each block: a digest of its integers, or the size of its floats and two sums of them.
Fingerprint = list[list[Any]]

_ENTRIES_PER_BLOCK = 2**16
_ULPS = 16  # by which each entry may differ, when another processor computes it


def fingerprint(arrays: Iterable[Any]) -> Fingerprint:
    found: Fingerprint = []
    for array in arrays:
        entries = np.asarray(array).reshape(-1)
        found.append([f"{np.shape(array)}"])
        for first in range(0, len(entries), _ENTRIES_PER_BLOCK):
            found.append(_of_block(entries[first : first + _ENTRIES_PER_BLOCK]))
    return found


def _of_block(block: np.ndarray) -> list[Any]:
    if not jnp.issubdtype(block.dtype, jnp.inexact):
        return [hashlib.sha256(block.astype(np.int64).tobytes()).hexdigest()[:16]]
    eps = float(jnp.finfo(jax.dtypes.canonicalize_dtype(block.dtype)).eps)
    values = np.nan_to_num(block.real + block.imag, nan=0.5, posinf=1, neginf=-1).astype(float)
    # Weights of both signs, which depend on the place, show a change of order too.
    waves = np.cos(np.arange(len(values)) ** 2 * np.array([[2**0.5], [3**0.5]]))
    largest = float(abs(values).max()) or 1.0
    size = largest * float(np.linalg.norm(values / largest))
    return [_ULPS * eps * size, *(waves @ values).tolist()]


def agree(then: Fingerprint, now: Fingerprint) -> bool:
    def blocks_agree(a: list[Any], b: list[Any]) -> bool:
        if len(a) == 1 or len(b) == 1:
            return a == b
        return all(abs(x - y) <= a[0] for x, y in zip(a[1:], b[1:], strict=True))

    return len(then) == len(now) and all(map(blocks_agree, then, now))
