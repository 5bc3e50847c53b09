"""Explicit mesh axes, on which JAX refuses any operation whose result it cannot place itself."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from sqnjax.core._types import PyTree


def explicit_mesh(tree: PyTree) -> Any:
    """The abstract mesh, if a leaf is split along one of its Explicit axes. Otherwise `None`."""
    shardings = (jax.typeof(x).sharding for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return next((each.mesh for each in shardings if any(each.spec)), None)


def placed_by_compiler(function: Callable[..., Any], *arguments: Any, like: PyTree) -> Any:
    """Calls `function` as if every axis were Auto, and splits its result as `like` is split.

    `like` is a prefix of the result. `None` in it stands for a part that every device holds whole.
    """
    mesh = explicit_mesh((arguments, like))
    if mesh is None:
        return function(*arguments)

    def sharding(leaf: Any) -> NamedSharding:
        return NamedSharding(
            mesh, PartitionSpec() if leaf is None else jax.typeof(leaf).sharding.spec
        )

    shardings = jax.tree.map(sharding, like, is_leaf=lambda node: node is None)
    placed = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)
    return jax.jit(placed)(*arguments)
