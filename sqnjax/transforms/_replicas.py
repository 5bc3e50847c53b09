"""Data parallelism under `pmap`, where each device has the same parameters and its own examples.

There `jax.grad` gives each device the gradient of its own examples, even if the loss ends in a
`pmean`. The caller averages the gradient that it passes, so we must average those that we evaluate,
or each device would learn another curvature and the replicas would drift apart. A `shard_map` that
checks types needs none of this, since JAX then adds up the devices' gradients itself.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core import _trees
from sqnjax.core._types import PyTree


class Replicas(NamedTuple):
    """For each mapped axis, whether its devices train one model, rather than one each."""

    are_copies: tuple[tuple[Any, jax.Array], ...] = ()

    @classmethod
    def of(cls, params: PyTree, updates: PyTree) -> "Replicas":
        """Returns the axes, with copies along those on which both trees are the same."""
        axes = list(filter(_may_have_replicas, jax.sharding.get_abstract_mesh().manual_axes))
        if not axes:
            return cls()
        checksum = _checksum((params, updates))
        return cls(tuple((x, lax.pmax(checksum, x) == lax.pmin(checksum, x)) for x in axes))

    def mean(self, tree: PyTree) -> PyTree:
        # Separate models may be at different trips of a loop, so they must not wait for each other.
        for axis, are_copies in self.are_copies:
            tree = lax.cond(
                are_copies, functools.partial(lax.pmean, axis_name=axis), lambda x: x, tree
            )
        return tree


def _may_have_replicas(axis: Any) -> bool:
    """Returns whether the user named the axis, as averaging over it needs, and it has no types."""
    is_named = not str(axis).startswith("_internal")
    return is_named and not jax.typeof(lax.axis_index(axis)).manual_axis_type.varying


def _checksum(tree: PyTree) -> jax.Array:
    """Returns a number that depends on every entry's bits, and on its place."""
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves(_trees.to_real(tree)):
        bits = lax.bitcast_convert_type(leaf, jnp.uint32).ravel()
        total = 31 * total + jnp.sum(
            (bits ^ (bits >> 16)) * (2 * jnp.arange(len(bits), dtype=jnp.uint32) + 1),
            dtype=jnp.uint32,
        )
    return total
