"""The sizes of the weights and of a direction, which set the ceiling on a learning rate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _trees
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree, Scalar


class Sizes(NamedTuple):
    """The sizes of the weights and of a direction, as vectors with one number for each leaf."""

    entries: np.ndarray
    is_matrix: np.ndarray
    moving: jax.Array  # This counts the entries whose direction is not zero.
    directions: jax.Array  # This is the sum of the direction's squares.
    weights: jax.Array  # This is the weights' root mean square.

    @classmethod
    def of(cls, direction: PyTree, params: PyTree, dtype: Any) -> "Sizes":
        d, x = (jax.tree.leaves(_trees.to_real(each, dtype)) for each in (direction, params))
        entries = np.array([max(leaf.size, 1) for leaf in d], dtype)
        return cls(
            entries,
            np.array([jnp.ndim(leaf) > 1 for leaf in jax.tree.leaves(direction)]),
            jnp.stack([jnp.sum(leaf != 0, dtype=dtype) for leaf in d]),
            jnp.stack([_trees.dot(leaf, leaf) for leaf in d]),
            jnp.sqrt(jnp.stack([_trees.dot(leaf, leaf) for leaf in x]) / entries),
        )

    @property
    def _counted(self) -> jax.Array:
        """How many entries of each leaf count in the mean sizes: those of matrices that move.

        If no matrix moves, every leaf's moving entries count. Gains and biases have other scales
        than matrices, and frozen leaves say nothing of a rate.
        """
        of_matrices = jnp.where(self.is_matrix, self.moving, 0)
        return jnp.where(of_matrices.any(), of_matrices, self.moving)

    def weight_sizes(self, least: Scalar, spread: Scalar, first: jax.Array) -> jax.Array:
        """Returns the size that sets each leaf's ceiling, given their `first` root mean squares.

        It is the weights' root mean square, or as much as the leaf has grown if that is more. In
        the mean, no leaf counts as very small: a usual start for an n × n matrix has entries of
        size 1 / √n, which is entries^(−1/4), and a leaf counts as at least `least` times that.

        A leaf in large units must not lift the others. So none counts as over `spread` times the
        median, and none gets over `spread` times its own size.
        """
        own = jnp.maximum(self.weights, least / self.entries**0.25)
        ordered = jnp.sort(jnp.where(self.moving > 0, own, jnp.inf))
        counted = jnp.minimum(own, spread * ordered[jnp.sum(self.moving > 0) // 2])
        common = jnp.sqrt(quotient(jnp.sum(self._counted * counted**2), self._counted.sum()))
        return jnp.maximum(jnp.minimum(common, spread * own), self.weights - first)

    def running_direction_size(self, old: jax.Array, count: jax.Array) -> jax.Array:
        """Returns the directions' root mean square, given the one over `count` earlier steps."""
        new = quotient(jnp.where(self._counted > 0, self.directions, 0).sum(), self._counted.sum())
        share = jnp.where(old > 0, 1 / (count.astype(old.dtype) + 1), 1)
        return jnp.sqrt(old**2 + share * (new - old**2))
