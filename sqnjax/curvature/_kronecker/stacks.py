"""A tree as a few stacks of matrices, one for each shape, so that its depth costs no compiling."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.axes import Shape, axes_of

Stacks = dict[str, jax.Array]  # each is (matrices, rows, columns), with no more rows than columns


class _Place(NamedTuple):
    """How one leaf, in its real form, becomes part of a stack."""

    shape: Shape
    roles: tuple[tuple[int, ...], ...]  # its axes that stack, that are rows, and that are columns

    @classmethod
    def of(cls, leaf: Any, axes: str) -> "_Place":
        shape = jnp.shape(leaf)
        if jnp.iscomplexobj(leaf):
            shape, axes = (*shape, 2), axes + "s"
        stack, *sides = (tuple(i for i, a in enumerate(axes) if a == role) for role in "src")
        sides.sort(key=lambda side: math.prod(shape[i] for i in side))
        return cls(shape, (stack, *sides))

    @property
    def sizes(self) -> Shape:
        return tuple(math.prod(self.shape[i] for i in role) for role in self.roles)

    @property
    def order(self) -> list[int]:
        return [axis for role in self.roles for axis in role]


class Stacking:
    """Which leaves of trees like `params` share a stack. Empty leaves are in none."""

    def __init__(self, params: PyTree, axes: Any = None) -> None:
        pairs = zip(jax.tree.leaves(params), axes_of(params, axes), strict=True)
        self._places = [_Place.of(leaf, each) for leaf, each in pairs]
        self._members: dict[str, list[int]] = {}
        for index, place in enumerate(self._places):
            if all(place.sizes):
                self._members.setdefault("{}x{}".format(*place.sizes[1:]), []).append(index)

    @property
    def shapes(self) -> dict[str, Shape]:
        sizes = {name: [self._places[i].sizes for i in at] for name, at in self._members.items()}
        return {name: (sum(s[0] for s in each), *each[0][1:]) for name, each in sizes.items()}

    def stack(self, tree: PyTree, dtype: Any) -> Stacks:
        leaves = jax.tree.leaves(_trees.to_real(tree, dtype))

        def part(index: int) -> jax.Array:
            place = self._places[index]
            return leaves[index].transpose(place.order).reshape(place.sizes)

        return {name: jnp.concatenate([part(i) for i in at]) for name, at in self._members.items()}

    def unstack(self, stacks: Stacks, like: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(_trees.to_real(like))
        for name, members in self._members.items():
            parts = jax.lax.split(stacks[name], [self._places[i].sizes[0] for i in members])
            for index, part in zip(members, parts, strict=True):
                shape, order = self._places[index].shape, self._places[index].order
                leaves[index] = part.reshape([shape[i] for i in order]).transpose(np.argsort(order))
        return _trees.from_real(jax.tree.unflatten(structure, leaves), like)

    def shardings(self, params: PyTree) -> dict[str, NamedSharding]:
        """Each stack is split as the first of its leaves that is split at all."""
        leaves, found = jax.tree.leaves(params), {}
        for name, members in self._members.items():
            for index in members:
                if sharding := _split(leaves[index]):
                    spec = [*sharding.spec, *[None] * len(self._places[index].shape)]
                    merged = [
                        _mesh_axes([spec[i] for i in role]) for role in self._places[index].roles
                    ]
                    found[name] = NamedSharding(sharding.mesh, PartitionSpec(*merged))
                    break
        return found


def fitted_to(shape: Shape, sharding: NamedSharding) -> NamedSharding:
    """The same splits, less those that do not divide `shape`."""

    def kept(size: int, axes: Any) -> Any:
        return (
            None if size % math.prod(sharding.mesh.shape[a] for a in _mesh_axes([axes])) else axes
        )

    return NamedSharding(sharding.mesh, PartitionSpec(*map(kept, shape, sharding.spec)))


def _split(leaf: Any) -> NamedSharding | None:
    """A tracer shows only its Explicit axes."""
    shown = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    sharding = getattr(shown, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and any(sharding.spec) else None


def _mesh_axes(entries: list[Any]) -> tuple[str, ...]:
    return tuple(jax.tree.leaves(entries))
