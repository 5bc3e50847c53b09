"""The last few pairs, and the L-BFGS product with them.

This is the compact form of Byrd, Nocedal and Schnabel (1994). It equals the two-loop recursion, but
reads the pairs in four matrix-vector products where that makes four passes per pair.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core import _trees
from sqnjax.core._control import lane_by_lane, overwrite_when
from sqnjax.core._types import PyTree


class Memory(NamedTuple):
    """A ring buffer of pairs. Each leaf of `s` and `y` has the slot as its leading axis."""

    s: PyTree
    y: PyTree
    products: jax.Array  # Entry [i, j] is sᵢᵀyⱼ, where slot i is no newer than slot j.
    stored: jax.Array  # The number of pairs that have ever been stored.

    @classmethod
    def empty(cls, params: PyTree, slots: int) -> "Memory":
        def stack(leaf: jax.Array) -> jax.Array:
            # Broadcasting keeps the leaf's sharding.
            return jnp.broadcast_to(jnp.zeros_like(leaf), (slots, *leaf.shape))

        products = jnp.zeros((slots, slots), _trees.real_dtype(params))
        s, y = jax.tree.map(stack, params), jax.tree.map(stack, params)
        return cls(s, y, products, jnp.zeros((), jnp.int32))

    def store(self, s: PyTree, y: PyTree, wanted: jax.Array) -> tuple["Memory", jax.Array]:
        """Adds the pair if it is `wanted` and sᵀy > 0. Returns the memory, and whether it did."""
        slot, sy = self.stored % len(self.products), _trees.dot(s, y)
        column = _dots(self.s, y).at[slot].set(sy)
        wanted, finite = wanted & (sy >= jnp.finfo(sy.dtype).tiny), jnp.isfinite(column).all()

        def write(stack: jax.Array, leaf: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(stack, leaf, slot, axis=0)

        def add(old: Memory) -> Memory:
            steps, changes = jax.tree.map(write, (old.s, old.y), (s, y))
            return Memory(steps, changes, old.products.at[:, slot].set(column), old.stored + 1)

        return overwrite_when(wanted, add, self, reads_ok=finite), wanted & finite

    def apply(self, gradient: PyTree, initial: Callable[[PyTree], PyTree]) -> PyTree:
        """Returns H · gradient, where `initial` multiplies by H₀."""
        slots = len(self.products)
        oldest_first = (jnp.arange(slots, dtype=jnp.int32) + self.stored) % slots
        by_slot = (jnp.arange(slots, dtype=jnp.int32) - self.stored) % slots
        upper = jnp.triu(self.products[oldest_first][:, oldest_first])
        sy = jnp.diag(upper)
        # An empty slot gets a 1, so that the system stays solvable.
        upper += jnp.diag((sy == 0).astype(sy.dtype))

        def solve(right_side: jax.Array, trans: str = "N") -> jax.Array:
            triangular = functools.partial(jax.scipy.linalg.solve_triangular, trans=trans)
            return lane_by_lane(triangular, upper, right_side)

        alpha = solve(_dots(self.s, gradient)[oldest_first])
        middle = initial(_trees.subtract(gradient, _combine(alpha[by_slot], self.y)))
        beta = solve(sy * alpha - _dots(self.y, middle)[oldest_first], trans="T")
        return jax.tree.map(jnp.add, middle, _combine(beta[by_slot], self.s))


def _dots(stacks: PyTree, tree: PyTree) -> jax.Array:
    products = jax.tree.map(lambda stack, x: jnp.tensordot(stack, x, x.ndim), stacks, tree)
    return jnp.asarray(sum(jax.tree.leaves(products)))


def _combine(weights: jax.Array, stacks: PyTree) -> PyTree:
    return jax.tree.map(lambda stack: jnp.tensordot(weights, stack, 1), stacks)
