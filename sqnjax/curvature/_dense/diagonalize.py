"""Rotates a symmetric matrix into a diagonal plus a few rank-one terms.

A full eigendecomposition would leave no terms over, but most of its cost goes into merging the
eigenvectors of a tridiagonal matrix's pieces. Stopping before that merge leaves one term per cut.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core._control import lane_by_lane

_PIECE_SIZE = 64
_MOST_CUTS = 14


class Diagonalized(NamedTuple):
    """The matrix basisᵀ (diag(diagonal) − cutsᵀ cuts) basis."""

    basis: jax.Array
    diagonal: jax.Array
    cuts: jax.Array


def _count_cuts(size: int, dtype: np.dtype) -> int:
    # Cuts lose digits in proportion to the condition number, which float32 cannot spare.
    return min(size // _PIECE_SIZE, _MOST_CUTS) if dtype == np.float64 else 0


def diagonalize(matrix: jax.Array, basis: jax.Array) -> Diagonalized:
    """Returns basisᵀ · matrix · basis in diagonalized form. The diagonal ascends in each piece."""
    if not _count_cuts(len(matrix), matrix.dtype):
        return lane_by_lane(_by_eigenvectors, matrix, basis)
    # Only on a CPU is the shortcut known to pay, and TPUs have no tridiagonal reduction at all.
    return lane_by_lane(_by_pieces, matrix, basis, off_cpu=_by_eigenvectors)


def _by_eigenvectors(matrix: jax.Array, basis: jax.Array) -> Diagonalized:
    values, vectors = jnp.linalg.eigh(matrix)
    cuts = jnp.zeros((_count_cuts(len(matrix), matrix.dtype), len(matrix)), matrix.dtype)
    return Diagonalized(vectors.T @ basis, values, cuts)


def _by_pieces(matrix: jax.Array, basis: jax.Array) -> Diagonalized:
    size, pieces = len(matrix), _count_cuts(len(matrix), matrix.dtype) + 1
    reflectors, main, off, scales = lax.linalg.tridiagonal(matrix.T)
    reflected = lax.linalg.ormqr(reflectors[1:, :-1], scales, basis[1:].T, left=False).T
    basis = jnp.concatenate([basis[:1], reflected])

    # Adding cutᵀcut cancels the entry that links two pieces, and keeps both positive definite.
    starts = np.arange(1, pieces) * (size // pieces)
    links, index = off[starts - 1], np.arange(pieces - 1)
    root = jnp.sqrt(jnp.abs(links))
    cuts = jnp.zeros((pieces - 1, size), matrix.dtype)
    cuts = cuts.at[index, starts - 1].set(root).at[index, starts].set(-jnp.sign(links) * root)
    main = main + jnp.sum(cuts**2, axis=0)

    def rotate(first: int, count: int, length: int) -> Diagonalized:
        """Diagonalizes `count` adjacent pieces of one length."""

        def stacked(array: jax.Array) -> jax.Array:
            return array[first : first + count * length].reshape(count, length, *array.shape[1:])

        lower = jax.vmap(lambda main, off: jnp.diag(main) + jnp.diag(off[:-1], -1))(
            stacked(main), stacked(jnp.pad(off, (0, 1)))
        )
        values, vectors = lax.map(functools.partial(jnp.linalg.eigh, symmetrize_input=False), lower)
        rotated = (vectors.mT @ stacked(basis), values, vectors.mT @ stacked(cuts.T))
        return Diagonalized(*(part.reshape(count * length, *part.shape[2:]) for part in rotated))

    last = int(starts[-1])
    groups = rotate(0, pieces - 1, size // pieces), rotate(last, 1, size - last)
    basis, diagonal, cuts = (jnp.concatenate(parts) for parts in zip(*groups, strict=True))
    return Diagonalized(basis, diagonal, cuts.T)
