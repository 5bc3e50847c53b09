"""B without a factorization per step.

    B = Qᵀ (D + Wᵀ diag(signs) W) Q + outside · (I − QᵀQ)

The rows of Q are an orthonormal basis of the pairs seen so far, so early steps cost far less than
n². A shift only changes D and `outside`, and an update only adds two rows to the window W. When the
window is full, a fold rotates Q so that D takes it in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import lane_by_lane, when, with_size
from sqnjax.curvature._dense import basis as bases
from sqnjax.curvature._dense.diagonalize import diagonalize
from sqnjax.curvature._dense.window import Window, growing_sizes

_MOST_STRETCH = {"float32": 3e3, "float64": 1e5}


def _window_rows(rank: jax.Array | int) -> jax.Array | int:
    """Returns how many rank-one terms to collect before they are merged into the diagonal.

    It balances the cost of a merge, rank³, against that of a step, rank × rows². Saved states
    depend on this formula.
    """
    return 64 + rank // 80 * 8


class StructuredMatrix(NamedTuple):
    basis: jax.Array
    rank: jax.Array
    window: Window
    # This is `None` if B₁ is no multiple of I, since Q is then full from the start.
    outside: jax.Array | None

    @classmethod
    def start(cls, first: jax.Array, size: int) -> "StructuredMatrix":
        if first.ndim == 0:
            basis, diagonal = jnp.zeros((size, size), first.dtype), jnp.full(size, first)
        elif first.ndim == 1:
            basis, diagonal = jnp.eye(size, dtype=first.dtype), jnp.array(first)
        else:
            diagonal, vectors = lane_by_lane(lambda matrix: jnp.linalg.eigh(matrix), first)
            basis = vectors.T
        rank = jnp.array(size if first.ndim else 0, jnp.int32)
        window = Window.empty(diagonal, int(_window_rows(size)))
        return cls(basis, rank, window, None if first.ndim else jnp.array(first))

    def for_at_most(self, steps: int) -> "StructuredMatrix":
        """Returns this fresh matrix without the rows that a run of so few steps cannot fill."""
        rows = 2 * steps
        if self.outside is None or rows >= len(self.basis):
            return self
        window = Window.empty(self.window.diagonal[:rows], int(_window_rows(rows)))
        return self._replace(basis=self.basis[:rows], window=window)

    def solve(self, vector: jax.Array) -> jax.Array:
        if self.outside is None:
            return self.window.solve(self.basis @ vector, self.rank) @ self.basis
        coordinates = bases.project(self.basis, self.rank, vector)
        weight = jnp.where(self.rank < len(vector), 1 / self.outside, 0)
        # The run has taken more steps than `for_at_most` allowed for.
        weight = jnp.where(self.rank > len(self.basis), jnp.nan, weight)
        inside = self.window.solve(coordinates, self.rank) - weight * coordinates
        return bases.combine(self.basis, self.rank, inside) + weight * vector

    def express(
        self, s: jax.Array, y: jax.Array
    ) -> tuple["StructuredMatrix", jax.Array, jax.Array]:
        if self.outside is None:
            return self, self.basis @ s, self.basis @ y
        Span = tuple[jax.Array, jax.Array]

        def express_one(span: Span, vector: jax.Array) -> tuple[Span, jax.Array]:
            basis, rank, coordinates = bases.express(*span, vector)
            return (basis, rank), coordinates

        (basis, rank), pair = lax.scan(express_one, (self.basis, self.rank), jnp.stack([s, y]))
        return self._replace(basis=basis, rank=rank), pair[0], pair[1]

    def multiply(self, vector: jax.Array) -> jax.Array:
        return self.window.multiply(vector)

    def add(self, rows: jax.Array, signs: jax.Array, shift: jax.Array) -> "StructuredMatrix":
        window = self.window.add(rows, signs, shift)
        outside = None if self.outside is None else self.outside + shift
        matrix = self._replace(window=window, outside=outside)
        full = window.used + len(rows) > jnp.minimum(_window_rows(self.rank), len(window.rows))
        # Woodbury's identity loses as many digits as the terms are larger than the diagonal.
        lopsided = jnp.sum(rows**2 / window.diagonal[None]) > _MOST_STRETCH[rows.dtype.name]
        return when(full | lopsided, StructuredMatrix._fold, matrix)

    def _fold(self) -> "StructuredMatrix":
        def fold_leading(size: int) -> tuple[jax.Array, Window]:
            block = self.window.leading_block(size)
            # Unused coordinates get the largest eigenvalues, so that they stay last and unmixed.
            unused = jnp.arange(size, dtype=jnp.int32) >= self.rank
            block += jnp.diag(jnp.where(unused, 2 * jnp.abs(block).sum(axis=0).max(), 0))
            basis, diagonal, cuts = diagonalize(block, self.basis[:size])
            diagonal = _lift_round_off(jnp.where(unused, self.window.diagonal[:size], diagonal))
            padding = len(self.basis) - size
            diagonal = self.window.diagonal.at[:size].set(diagonal)
            window = Window.empty(diagonal, len(self.window.rows))
            if len(cuts):
                rows, signs = jnp.pad(cuts, ((0, 0), (0, padding))), -jnp.ones_like(cuts[:, 0])
                window = window.add(rows, signs, shift=jnp.zeros((), rows.dtype))
            return jnp.pad(jnp.where(unused[:, None], 0, basis), ((0, padding), (0, 0))), window

        # Each size is compiled, so they are closely spaced only where folds are costly.
        sizes = growing_sizes(512, len(self.basis), 1.8)
        sizes = growing_sizes(160, sizes[0], 3) + sizes[1:]
        sizes = sizes[-1:] if self.outside is None else sizes
        basis, window = with_size(self.rank, sizes, fold_leading)
        return self._replace(basis=basis, window=window)


def _lift_round_off(eigenvalues: jax.Array) -> jax.Array:
    """Raises eigenvalues lost in round-off to its level. Truly negative ones become NaN."""
    round_off = jnp.finfo(eigenvalues.dtype).eps * eigenvalues.max()
    lost = eigenvalues > -len(eigenvalues) * round_off
    return jnp.where(lost, jnp.maximum(eigenvalues, round_off), jnp.nan)
