"""D + Wᵀ diag(signs) W: a diagonal matrix plus a window W of recent rank-one terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import lane_by_lane, max_over_lanes, with_size
from sqnjax.core._varying import varying_like

_TILE_COLUMNS = 256


def growing_sizes(first: int, last: int, ratio: float) -> list[int]:
    """Returns the sizes to compile for, which grow by about `ratio` up to `last`."""
    smaller = int(last / ratio) // 8 * 8
    return [*growing_sizes(first, smaller, ratio), last] if smaller >= first else [last]


class Window(NamedTuple):
    diagonal: jax.Array
    rows: jax.Array
    signs: jax.Array  # A row that is not in use has the sign 0.
    used: jax.Array

    @classmethod
    def empty(cls, diagonal: jax.Array, capacity: int) -> "Window":
        rows = jnp.zeros((capacity, len(diagonal)), diagonal.dtype)
        return cls(diagonal, rows, jnp.zeros(capacity, diagonal.dtype), jnp.zeros((), jnp.int32))

    def add(self, rows: jax.Array, signs: jax.Array, shift: jax.Array) -> "Window":
        return Window(
            self.diagonal + shift,
            lax.dynamic_update_slice_in_dim(self.rows, rows, self.used, axis=0),
            lax.dynamic_update_slice_in_dim(self.signs, signs, self.used, axis=0),
            self.used + len(rows),
        )

    def multiply(self, vector: jax.Array) -> jax.Array:
        return self.diagonal * vector + (self.signs * (self.rows @ vector)) @ self.rows

    def leading_block(self, size: int) -> jax.Array:
        rows = self.rows[:, :size]
        return jnp.diag(self.diagonal[:size]) + (rows.T * self.signs[None]) @ rows

    def solve(self, vector: jax.Array, rank: jax.Array) -> jax.Array:
        """Solves by Woodbury's identity. Only the first `rank` columns of the rows are nonzero."""
        right_side = self.signs * (self.rows @ (vector / self.diagonal))

        def solve_small_system(size: int) -> jax.Array:
            gram = self._gram(size, rank)
            system = jnp.eye(size, dtype=gram.dtype) + self.signs[:size, None] * gram
            weights = lane_by_lane(_solve_if_definite, system, right_side[:size])
            return jnp.pad(weights, (0, len(self.rows) - size))

        weights = with_size(self.used, growing_sizes(48, len(self.rows), 1.5), solve_small_system)
        return (vector - weights @ self.rows) / self.diagonal

    def _gram(self, size: int, rank: jax.Array) -> jax.Array:
        """Returns W D⁻¹ Wᵀ for the first `size` rows, over the tiles of columns in use."""
        width = min(_TILE_COLUMNS, len(self.diagonal))

        def add_tile(index: jax.Array, total: jax.Array) -> jax.Array:
            # The last tile slides back to fit, and gives no weight to the columns it sees again.
            first = jnp.minimum(index * width, len(self.diagonal) - width)
            unseen = first + jnp.arange(width, dtype=jnp.int32) >= index * width
            weights = jnp.where(unseen, 1 / lax.dynamic_slice(self.diagonal, (first,), (width,)), 0)
            tile = lax.dynamic_slice(self.rows, (jnp.int32(0), first), (size, width))
            return total + tile @ (tile * weights[None]).T

        tiles, zero = -(-max_over_lanes(rank) // width), jnp.zeros((size, size), self.rows.dtype)
        return lax.fori_loop(jnp.int32(0), tiles, add_tile, varying_like(zero, self.rows))


def _solve_if_definite(system: jax.Array, right_side: jax.Array) -> jax.Array:
    """Returns the small system's solution, or NaN if B is not positive definite.

    An update can turn at most one eigenvalue negative, which flips the sign of this determinant.
    """
    # As a last column, the right side gets its row swaps and forward substitution for free.
    factors, pivots, _ = lax.linalg.lu(jnp.column_stack([system, right_side]))
    solution = jax.scipy.linalg.solve_triangular(factors[:, :-1], factors[:, -1])
    swaps = jnp.sum(pivots != jnp.arange(len(system), dtype=pivots.dtype))
    positive = (swaps + jnp.sum(jnp.diag(factors) < 0)) % 2 == 0
    return jnp.where(positive, solution, jnp.nan)
