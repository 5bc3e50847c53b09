"""A pytree as one stack of matrices for each shape, so that a deep model compiles quickly."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.axes import Shape, axes_of

# Each has the axes (matrices, rows, columns), and no more rows than columns.
Stacks = dict[str, jax.Array]


class _Place(NamedTuple):
    """How one leaf, in its real form, becomes part of a stack."""

    shape: Shape
    # The leaf's axes that stack, those that are rows, and those that are columns.
    roles: tuple[tuple[int, ...], ...]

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


class Group(NamedTuple):
    """The leaves of one stack, by their index, and the size that each matrix is padded to."""

    members: tuple[int, ...]
    rows: int
    columns: int


def by_shape(sizes: list[Shape]) -> dict[str, Group]:
    """Returns a group for each shape of matrix. Empty leaves are in none."""
    members: dict[Shape, list[int]] = {}
    for index, (count, *shape) in enumerate(sizes):
        if count and all(shape):
            members.setdefault(tuple(shape), []).append(index)
    return {"{}x{}".format(*shape): Group(tuple(at), *shape) for shape, at in members.items()}


class Stacking:
    """Which leaves of trees like `params` share a stack."""

    def __init__(
        self,
        params: PyTree,
        axes: Any = None,
        group: Callable[[list[Shape]], dict[str, Group]] = by_shape,
    ) -> None:
        self.axes = axes_of(params, axes)
        self._places = list(map(_Place.of, jax.tree.leaves(params), self.axes))
        self.sizes = [place.sizes for place in self._places]  # Each is (matrices, rows, columns).
        self.groups = group(self.sizes)

    @property
    def shapes(self) -> dict[str, Shape]:
        return {
            name: (sum(self.sizes[i][0] for i in members), rows, columns)
            for name, (members, rows, columns) in self.groups.items()
        }

    @property
    def members(self) -> list[int]:
        """The indices of the leaves that are in stacks, in the order of the stacks."""
        return [index for group in self.groups.values() for index in group.members]

    def rows(self, name: str) -> np.ndarray:
        """Returns each matrix's rows before padding, in a shape that broadcasts over the stack."""
        counts, rows, _ = np.array([self.sizes[index] for index in self.groups[name].members]).T
        return np.repeat(rows, counts)[:, None, None]

    def for_each_matrix(self, name: str, of_leaves: list[jax.Array]) -> jax.Array:
        """Returns a number of each of a stack's leaves, in a shape that broadcasts over it."""
        shapes = [(self.sizes[index][0], 1, 1) for index in self.groups[name].members]
        return jnp.concatenate(list(map(jnp.broadcast_to, of_leaves, shapes)))

    def stack(self, tree: PyTree, dtype: Any) -> Stacks:
        leaves = _trees.to_real(jax.tree.leaves(tree), dtype)
        return {
            name: self.stacked(name, [leaves[index] for index in group.members])
            for name, group in self.groups.items()
        }

    def unstack(self, stacks: Stacks, like: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(like)
        found = dict(enumerate(leaves))
        for name, (members, _, _) in self.groups.items():
            own = self.unstacked(name, stacks[name], [leaves[index] for index in members])
            found |= zip(members, own, strict=True)
        return jax.tree.unflatten(structure, map(jnp.asarray, found.values()))

    def stacked(self, name: str, leaves: list[Any]) -> jax.Array:
        """Returns one group's stack, from its leaves in their real form."""
        members, *padded = self.groups[name]

        def part(index: int, leaf: jax.Array) -> jax.Array:
            place = self._places[index]
            matrices = leaf.transpose(place.order).reshape(place.sizes)
            widths = [(0, full - own, 0) for full, own in zip(padded, place.sizes[1:], strict=True)]
            if list(place.sizes[1:]) == padded:
                return matrices
            return jax.lax.pad(matrices, np.zeros((), leaf.dtype), [(0, 0, 0), *widths])

        return jnp.concatenate(list(map(part, members, leaves)))

    def unstacked(self, name: str, stack: jax.Array, like: list[Any]) -> list[jax.Array]:
        leaves, first = [], 0
        for index in self.groups[name].members:
            place, (count, rows, columns) = self._places[index], self.sizes[index]
            part = jax.lax.slice(stack, (first, 0, 0), (first := first + count, rows, columns))
            ordered = part.reshape([place.shape[axis] for axis in place.order])
            leaves.append(ordered.transpose(np.argsort(place.order)))
        return _trees.from_real(leaves, like)

    def shardings(self, params: PyTree) -> dict[str, NamedSharding]:
        """Returns for each stack the sharding of its first leaf that is split at all."""
        leaves, found = jax.tree.leaves(params), {}
        for name, group in self.groups.items():
            for index in group.members:
                if sharding := _split(leaves[index]):
                    spec = [*sharding.spec, *[None] * len(self._places[index].shape)]
                    merged = [
                        _mesh_axes([spec[i] for i in role]) for role in self._places[index].roles
                    ]
                    found[name] = NamedSharding(sharding.mesh, PartitionSpec(*merged))
                    break
        return found


def fitted_to(shape: Shape, sharding: NamedSharding) -> NamedSharding:
    """Returns the sharding without those of its splits that do not divide `shape`."""

    def kept(size: int, axes: Any) -> Any:
        return (
            None if size % math.prod(sharding.mesh.shape[a] for a in _mesh_axes([axes])) else axes
        )

    return NamedSharding(sharding.mesh, PartitionSpec(*map(kept, shape, sharding.spec)))


def _split(leaf: Any) -> NamedSharding | None:
    """Returns the leaf's sharding if it is split. A tracer shows only its Explicit axes."""
    shown = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    sharding = getattr(shown, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and any(sharding.spec) else None


def _mesh_axes(entries: list[Any]) -> tuple[str, ...]:
    return tuple(jax.tree.leaves(entries))
