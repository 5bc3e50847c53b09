"""Parameters as users pass them: pytrees, functions of a key, and Equinox or NNX modules."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core._types import PyTree


def is_initializer(params: PyTree) -> bool:
    """Tells a function from a model that is both callable and a pytree, as Equinox's are."""
    return callable(params) and jax.tree_util.all_leaves([params])


class Fixed(NamedTuple):
    """The parts of a model that have no gradient, such as activations and batch statistics."""

    structure: Any = None  # down to the modules; `None` if every leaf is fitted
    joins: tuple[Partial, ...] = ()  # each makes a node of that from its fitted part

    def join(self, fitted: PyTree) -> PyTree:
        if self.structure is None:
            return fitted
        parts = zip(self.joins, self.structure.flatten_up_to(fitted), strict=True)
        return self.structure.unflatten([join(part) for join, part in parts])


def split(params: PyTree) -> tuple[PyTree, Fixed]:
    """The leaves to fit, and the rest."""
    structure: Any
    nodes, structure = jax.tree.flatten(params, is_leaf=_is_module)
    parts = [_split_node(node) for node in nodes]
    if all(join.func is _fitted for _, join in parts):
        return params, Fixed()
    fitted, joins = zip(*parts, strict=True)
    return structure.unflatten(fitted), Fixed(structure, joins)


def _split_node(node: Any) -> tuple[PyTree, Partial]:
    if nnx := _library_of(node, "flax.nnx"):
        graph, fitted, rest = nnx.split(node, nnx.Param, ...)
        return fitted, Partial(_merge_nnx, graph, rest)
    if (equinox := _library_of(node, "equinox")) and not all(map(_is_float, jax.tree.leaves(node))):
        fitted, rest = equinox.partition(node, equinox.is_inexact_array)
        return fitted, Partial(equinox.combine, rest)
    if is_initializer(node) or isinstance(node, str):
        return None, Partial(_kept, node)
    return node, Partial(_fitted)


def _library_of(node: Any, name: str) -> Any:
    """Neither library is a dependency. A user who passes one of its modules has imported it."""
    library = sys.modules.get(name)
    return library if library and isinstance(node, library.Module) else None


def _is_module(node: Any) -> bool:
    return bool(_library_of(node, "flax.nnx") or _library_of(node, "equinox"))


def _is_float(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", bool)
    return isinstance(leaf, float | complex) or jnp.issubdtype(dtype, jnp.inexact)


def _merge_nnx(graph: Any, rest: PyTree, fitted: PyTree) -> Any:
    # Copies belong to the current trace, so the module may update its counters.
    return sys.modules["flax.nnx"].merge(graph, *jax.tree.map(lambda leaf: leaf, (fitted, rest)))


def _kept(node: Any, _: None) -> Any:
    return node


def _fitted(part: PyTree) -> PyTree:
    return part
