"""B stored entry by entry: the fastest form for a few parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import lane_by_lane


class ExplicitMatrix(NamedTuple):
    entries: jax.Array

    def solve(self, vector: jax.Array) -> jax.Array:
        return lane_by_lane(_cholesky_solve, self.entries, vector)

    def express(self, s: jax.Array, y: jax.Array) -> tuple["ExplicitMatrix", jax.Array, jax.Array]:
        return self, s, y

    def multiply(self, vector: jax.Array) -> jax.Array:
        return self.entries @ vector

    def add(self, rows: jax.Array, signs: jax.Array, shift: jax.Array) -> "ExplicitMatrix":
        # A shift below the round-off in B would be lost, and positive definiteness with it.
        # `jnp.trace` would read every entry.
        diagonal = self.entries.ravel()[:: len(self.entries) + 1]
        round_off = jnp.finfo(shift.dtype).eps * jnp.sum(diagonal + rows[0] ** 2)
        shift = jnp.where(shift > 0, jnp.maximum(shift, round_off), 0)
        change = sum(sign * jnp.outer(row, row) for sign, row in zip(signs, rows, strict=True))
        identity = jnp.eye(len(self.entries), dtype=rows.dtype)
        return ExplicitMatrix(self.entries + change + shift * identity)


def _cholesky_solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    # The transpose is free: it turns row-major storage into the column-major that LAPACK wants.
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), vector)
