"""A tree as a few stacks of matrices, one for each shape, so that its depth costs no compiling."""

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
from sqnjax.curvature._kronecker.factors import Extent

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


class Group(NamedTuple):
    """The leaves of one stack, by their index, and the size that each matrix is padded to."""

    members: tuple[int, ...]
    rows: int
    columns: int


def by_shape(sizes: list[Shape]) -> dict[str, Group]:
    """A group for each shape of matrix. Empty leaves are in none."""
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
        self.sizes = [place.sizes for place in self._places]  # the matrices, rows and columns
        self.groups = group(self.sizes)

    @property
    def shapes(self) -> dict[str, Shape]:
        return {
            name: (sum(self.sizes[i][0] for i in members), rows, columns)
            for name, (members, rows, columns) in self.groups.items()
        }

    def require_shapes(self, of_the_state: dict[str, Shape]) -> None:
        if of_the_state != self.shapes:
            raise ValueError(
                f"The gradient holds the stacks of matrices {self.shapes}, but the state "
                f"{of_the_state}. Call init on the parameters that have gradients, with the same "
                "axes."
            )

    def extent(self, name: str) -> Extent:
        members, *shape = self.groups[name]
        counts, *sides = np.array([self.sizes[index] for index in members], np.int32).T
        if all((own == padded).all() for own, padded in zip(sides, shape, strict=True)):
            return Extent(*shape)
        return Extent(*(np.repeat(each, counts)[:, None, None] for each in sides))

    def stack(self, tree: PyTree, dtype: Any) -> Stacks:
        leaves = jax.tree.leaves(_trees.to_real(tree, dtype))

        def part(index: int, group: Group) -> jax.Array:
            place, (_, rows, columns) = self._places[index], self.sizes[index]
            matrices = leaves[index].transpose(place.order).reshape(place.sizes)
            if (rows, columns) == group[1:]:
                return matrices
            return jnp.pad(matrices, ((0, 0), (0, group.rows - rows), (0, group.columns - columns)))

        return {
            name: jnp.concatenate([part(index, group) for index in group.members])
            for name, group in self.groups.items()
        }

    def unstack(self, stacks: Stacks, like: PyTree) -> PyTree:
        """A leaf that is in no stack is taken from `like`."""
        leaves, structure = jax.tree.flatten(_trees.to_real(like))
        for name, group in self.groups.items():
            parts = jax.lax.split(stacks[name], [self.sizes[i][0] for i in group.members])
            for index, part in zip(group.members, parts, strict=True):
                place, (_, rows, columns) = self._places[index], self.sizes[index]
                ordered = part[:, :rows, :columns].reshape([place.shape[i] for i in place.order])
                leaves[index] = ordered.transpose(np.argsort(place.order))
        return _trees.from_real(jax.tree.unflatten(structure, leaves), like)

    def shardings(self, params: PyTree) -> dict[str, NamedSharding]:
        """Each stack is split as the first of its leaves that is split at all."""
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
