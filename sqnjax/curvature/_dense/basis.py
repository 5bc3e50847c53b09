"""An orthonormal basis that grows a row at a time. Rows past `rank` are zero and cost nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import max_over_lanes, when
from sqnjax.core._varying import varying_like, while_loop

T = TypeVar("T")

_BLOCK_ROWS = 16  # A block of this many rows stays in cache between the products that use it.


def _over_blocks(
    basis: jax.Array, rank: jax.Array, visit: Callable[[jax.Array, jax.Array, T], T], carry: T
) -> T:
    """Returns `carry` after `visit(block, first_row, carry)` on each block of rows in use."""
    rank, carry = max_over_lanes(rank), varying_like(carry, basis)

    def whole() -> T:
        return visit(basis, jnp.int32(0), carry)

    def visit_block(index: jax.Array, carry: T) -> T:
        first = index * _BLOCK_ROWS
        return visit(lax.dynamic_slice_in_dim(basis, first, _BLOCK_ROWS), first, carry)

    def blockwise() -> T:
        return lax.fori_loop(jnp.int32(0), -(-rank // _BLOCK_ROWS), visit_block, carry)

    if len(basis) < _BLOCK_ROWS:
        return whole()
    # Slices are copied, so past half full one product with the whole array is faster.
    return lax.cond(2 * rank > len(basis), whole, blockwise)


def project(basis: jax.Array, rank: jax.Array, vector: jax.Array) -> jax.Array:
    """Returns the coordinates of `vector` in the basis."""

    def visit(block: jax.Array, first: jax.Array, coordinates: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice(coordinates, block @ vector, (first,))

    return _over_blocks(basis, rank, visit, jnp.zeros(len(basis), vector.dtype))


def combine(basis: jax.Array, rank: jax.Array, coordinates: jax.Array) -> jax.Array:
    """Returns the vector with these coordinates."""

    def visit(block: jax.Array, first: jax.Array, total: jax.Array) -> jax.Array:
        return total + lax.dynamic_slice(coordinates, (first,), (len(block),)) @ block

    return _over_blocks(basis, rank, visit, jnp.zeros(basis.shape[1], coordinates.dtype))


def _split(basis: jax.Array, rank: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the coordinates of `vector` and its remainder, by one sweep of Gram-Schmidt."""

    def visit(
        block: jax.Array, first: jax.Array, carry: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        coordinates, rest = carry
        along = block @ rest
        return lax.dynamic_update_slice(coordinates, along, (first,)), rest - along @ block

    return _over_blocks(basis, rank, visit, (jnp.zeros(len(basis), vector.dtype), vector))


def _arbitrary(like: jax.Array, seed: jax.Array) -> jax.Array:
    """Returns a fixed vector with no pattern. It compiles far faster than a random one."""
    index = jnp.arange(1, len(like) + 1, dtype=like.dtype)
    return jnp.sin(index * jnp.sqrt(index + 2) * (seed + 1).astype(like.dtype))


def _new_direction(
    basis: jax.Array, rank: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns a unit row orthogonal to the basis, and `vector`'s coordinates once it is added.

    Sweeps repeat until one leaves most of its input (Daniel, Gragg, Kaufman and Stewart, 1976).
    """
    Sweep = tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]
    negligible = jnp.finfo(vector.dtype).eps * jnp.linalg.norm(vector)

    def sweep(carry: Sweep) -> Sweep:
        # Throughout, vector = coordinates @ basis + length * direction.
        _, sweeps, coordinates, length, direction = carry
        along, rest = _split(basis, rank, direction)
        left = jnp.linalg.norm(rest)
        # If the vector lies in the span, any new direction will do.
        in_span = ~(left > 1e-6) & ~(length * left > negligible)
        rest = when(in_span, lambda rest: _arbitrary(rest, rank + sweeps), rest)
        unit = rest / jnp.linalg.norm(rest)
        again = ~(left > 0.7) & (sweeps < 8)
        return (
            again,
            sweeps + 1,
            coordinates + length * along,
            jnp.where(in_span, 0, length * left),
            unit,
        )

    length = jnp.linalg.norm(vector)
    direction = vector / jnp.where(length > 0, length, 1)
    first = (jnp.bool_(True), jnp.int32(0), jnp.zeros(len(basis), vector.dtype), length, direction)
    _, _, coordinates, length, direction = while_loop(lambda carry: carry[0], sweep, first)
    return direction, coordinates.at[rank].set(length, mode="drop")


def express(
    basis: jax.Array, rank: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Grows the basis to span `vector`. Returns the basis, its rank and the coordinates."""
    full = rank == basis.shape[1]

    def grow(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        row, coordinates = _new_direction(carry[0], rank, vector)
        return lax.dynamic_update_index_in_dim(carry[0], row, rank, axis=0), coordinates

    basis, coordinates = when(~full, grow, (basis, jnp.zeros(len(basis), vector.dtype)))
    coordinates = when(full, lambda _: basis @ vector, coordinates)
    return basis, rank + jnp.int32(~full), coordinates
