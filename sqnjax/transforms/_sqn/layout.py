"""Which factors each leaf gets, and the stacks in which `sqn` does its work.

A *stack* is an array of matrices of one shape. Vectors and scalars count as matrices of 1 × 1, so
that all of them share a stack, and a deep model compiles about as quickly as a shallow one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _sharding, _trees
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.axes import Shape
from sqnjax.curvature._kronecker.grouping import padded_groups
from sqnjax.curvature._kronecker.stacks import Group, Stacking, Stacks, by_shape

# A dense factor needs about as many pairs as it has rows, so a larger one would learn too late.
_MOST_DENSE = 1024
# One with this few rows learns so soon that Kronecker factors under it would add nothing.
_MOST_DENSE_ALONE = 128
# A side gets a diagonal if it is more than this many times the other. So the factors have under
# 2.2 numbers for each weight, and the whole state is under three times AdamW's.
_MOST_OBLONG = 1.5
# In a model of up to a million weights memory is no concern, so any side this short is full.
_SMALL_MODEL, _SHORT_SIDE = 2**20, 256


class Layout:
    """The stacks of trees like `params`, and the kinds of factor that they have."""

    def __init__(self, params: PyTree) -> None:
        guessed = Stacking(params)
        self.size, self.dtype = sum(map(math.prod, guessed.sizes)), _trees.real_dtype(params)
        self.is_dense = self.size <= _MOST_DENSE
        axes = [
            letters if rows > 1 and self.size > _MOST_DENSE_ALONE else "s" * len(letters)
            for letters, (_, rows, _) in zip(guessed.axes, guessed.sizes, strict=True)
        ]
        grouped = by_shape if self.is_dense else _padded
        self.stacking = Stacking(jax.tree.leaves(params), axes, grouped)
        self.shapes = dict(sorted(self.stacking.shapes.items()))

    def has_full_columns(self, name: str) -> bool:
        """Returns whether a stack's longer side has a full factor, rather than a diagonal."""
        _, rows, columns = self.shapes[name]
        return columns <= max(_MOST_OBLONG * rows, _SHORT_SIDE * (self.size <= _SMALL_MODEL))

    def stack(self, tree: PyTree) -> Stacks:
        return _sharding.shared_out(self.stacking.stack(tree, self.dtype))

    def unstack(self, stacks: Stacks, like: PyTree) -> PyTree:
        return _sharding.split_like(self.stacking.unstack(stacks, like), like)

    def for_each_matrix(self, of_leaves: jax.Array) -> Stacks:
        """Returns numbers of the stacks' leaves, in shapes that broadcast over the stacks."""
        each = iter(jnp.unstack(of_leaves))
        return {
            name: self.stacking.for_each_matrix(name, [next(each) for _ in group.members])
            for name, group in self.stacking.groups.items()
        }

    def to_column(self, stacks: Stacks) -> jax.Array:
        """Returns all the entries as a stack of one column, on which the dense factor acts."""
        return jnp.concatenate([stacks[name].reshape(1, -1, 1) for name in self.shapes], axis=1)

    def from_column(self, column: jax.Array) -> Stacks:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), jnp.split(column, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}


def _padded(sizes: list[Shape]) -> dict[str, Group]:
    """Returns a stack of the vectors' entries, and stacks of matrices as `kadamw` has them."""
    entries = by_shape([each if each[1] == 1 else (0, 0, 0) for each in sizes])
    matrices = [each if each[1] > 1 else (0, 0, 0) for each in sizes]
    return entries | padded_groups(max(map(max, sizes)), matrices)
