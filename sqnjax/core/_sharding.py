"""Work on arrays that a user has split over a mesh.

On Explicit axes, JAX refuses any operation whose result it cannot place itself.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from sqnjax.core._types import PyTree


def explicit_mesh(tree: PyTree) -> Any:
    """Returns the abstract mesh if a leaf is split along an Explicit axis, and otherwise `None`."""
    shardings = (jax.typeof(x).sharding for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return next((each.mesh for each in shardings if any(each.spec)), None)


def placed_by_compiler(function: Callable[..., Any], *arguments: Any, like: PyTree) -> Any:
    """Calls `function` as if every axis were Auto, and splits its result as `like` is split.

    `like` is a prefix of the result. `None` in it stands for a part that every device holds whole.
    """
    mesh = explicit_mesh((arguments, like)) or mesh_of((arguments, like))
    if mesh is None or not (mesh := mesh.abstract_mesh).explicit_axes:
        return function(*arguments)

    def sharding(leaf: Any) -> NamedSharding:
        return NamedSharding(
            mesh, PartitionSpec() if leaf is None else jax.typeof(leaf).sharding.spec
        )

    shardings = jax.tree.map(sharding, like, is_leaf=lambda node: node is None)
    placed = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)
    return jax.jit(placed)(*arguments)


def mesh_of(tree: PyTree) -> Any:
    """Returns the mesh that a leaf lies on, or else the one that is set.

    `None` for a single device.
    """
    shown = (jax.typeof(x) if isinstance(x, jax.core.Tracer) else x for x in jax.tree.leaves(tree))
    meshes = [getattr(getattr(x, "sharding", None), "mesh", None) for x in shown]
    meshes.append(jax.sharding.get_abstract_mesh())
    return next(
        (mesh for mesh in meshes if mesh and _devices_along(mesh, _free_axes(mesh)) > 1), None
    )


def evenly_split(shape: tuple[int, ...], mesh: Any) -> NamedSharding:
    """Returns a sharding over as many devices as the shape allows, using its first axes first."""
    spec: list[tuple[str, ...]] = [() for _ in shape]
    for name in _free_axes(mesh):
        for axis, size in enumerate(shape):
            if size % _devices_along(mesh, (*spec[axis], name)) == 0:
                spec[axis] += (name,)
                break
    return NamedSharding(mesh, PartitionSpec(*spec))


def shared_out(tree: PyTree) -> PyTree:
    """Has the compiler split each leaf evenly, if there is a mesh. Its axes must be Auto."""
    if (mesh := mesh_of(tree)) is None:
        return tree
    shardings = jax.tree.map(lambda x: evenly_split(x.shape, mesh), tree)
    return jax.lax.with_sharding_constraint(tree, shardings)


def split_like(tree: PyTree, like: PyTree) -> PyTree:
    """Returns `tree`, with a hint for the compiler to split it as `like` is split.

    On Auto axes an array does not show its sharding, but a sum inherits that of its terms.
    """
    return jax.tree.map(lambda x, y: 0 * y + x, tree, like) if mesh_of(like) else tree


def _free_axes(mesh: Any) -> tuple[str, ...]:
    """Returns the mesh's axes, without those of a `shard_map` that we are inside."""
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    return tuple(name for name, kind in kinds if kind != jax.sharding.AxisType.Manual)


def _devices_along(mesh: Any, axes: tuple[str, ...]) -> int:
    return math.prod(mesh.shape[name] for name in axes)
