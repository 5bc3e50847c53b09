"""Parameters as users pass them: pytrees, functions of a key, and Equinox or NNX modules."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sqnjax.core import _checks
from sqnjax.core._types import PyTree

T = TypeVar("T")


def is_initializer(params: PyTree) -> bool:
    """Returns whether `params` is a function of a key, rather than a callable Equinox model."""
    return callable(params) and jax.tree_util.all_leaves([params])


@dataclasses.dataclass(frozen=True)
class _Setting:
    """A number in a module that is not traced, since the module may branch on it."""

    value: Any
    kind: type


class Fixed(NamedTuple):
    """The parts of a model that have no gradient, such as activations and batch statistics."""

    # The tree's structure down to its modules, or `None` if every leaf is fitted.
    structure: Any = None
    # Each of these rebuilds one node of the structure from its fitted part.
    joins: tuple[Partial | None, ...] = ()
    # NNX modules may share variables, so they have this one graph and no join each.
    graph: Any = None
    state: PyTree = None  # The variables of the NNX modules that are not parameters.

    def join(self, fitted: PyTree) -> PyTree:
        if self.structure is None:
            return fitted
        parts = list(enumerate(zip(self.joins, self.structure.flatten_up_to(fitted), strict=True)))
        modules = {index: part for index, (join, part) in parts if join is None}
        if modules:
            nnx = sys.modules["flax.nnx"]
            # Copies belong to the current trace, so a module may update its counters.
            states = jax.tree.map(lambda leaf: leaf, (nnx.State(modules), self.state))
            modules = nnx.merge(self.graph, *states)
        nodes = [modules[index] if join is None else join(part) for index, (join, part) in parts]
        return self.structure.unflatten(nodes)


def split(params: PyTree) -> tuple[PyTree, Fixed]:
    """Returns the leaves to fit, and the rest."""
    structure: Any
    params = _checks.readable_leaves("params", params)
    nodes, structure = jax.tree.flatten(params, is_leaf=_is_module)
    modules = {index: node for index, node in enumerate(nodes) if _library_of(node, "flax.nnx")}
    parts = {index: _split_node(node) for index, node in enumerate(nodes) if index not in modules}
    if not modules and all(join.func is _fitted for _, join in parts.values()):
        return params, Fixed()
    graph = state = None
    if modules:
        nnx = sys.modules["flax.nnx"]
        graph, shared, state = nnx.split(modules, nnx.Param, ...)
        parts |= {index: (shared.get(index, nnx.State({})), None) for index in modules}
    fitted, joins = zip(*(parts[index] for index in range(len(nodes))), strict=True)
    return structure.unflatten(fitted), Fixed(structure, joins, graph, state)


def map_arrays(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """Maps over the arrays of a model, keeping its shared variables and skipping its settings."""
    fitted, fixed = jax.tree.map(lambda x: function(x) if _is_array(x) else x, split(tree))
    return fixed.join(fitted)


def with_floats_held_if_needed(fit: Callable[[PyTree], T], params: PyTree) -> T:
    """Returns `fit(params)`. If an Equinox module branches on its floats, they are held fixed."""

    def hold(tree: PyTree) -> PyTree:
        return jax.tree.map(_with_settings, tree, is_leaf=_is_module)

    try:
        return fit(params)
    except jax.errors.ConcretizationTypeError:
        if "equinox" not in sys.modules:
            raise
    return fit((lambda key: hold(params(key))) if is_initializer(params) else hold(params))


def _split_node(node: Any) -> tuple[PyTree, Any]:
    if (equinox := _library_of(node, "equinox")) and not all(map(_is_float, jax.tree.leaves(node))):
        fitted, rest = equinox.partition(node, equinox.is_inexact_array)
        return fitted, Partial(_combine, _with_settings(rest))
    if is_initializer(node) or isinstance(node, str):
        return None, Partial(_kept, node)
    return node, Partial(_fitted)


def _with_settings(node: Any) -> Any:
    def setting(leaf: Any) -> Any:
        is_plain = type(leaf) is float or isinstance(leaf, np.integer | np.bool_)
        return _Setting(leaf, type(leaf)) if is_plain else leaf

    return jax.tree.map(setting, node) if _library_of(node, "equinox") else node


def _combine(rest: PyTree, fitted: PyTree) -> Any:
    rest = jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, _Setting) else leaf, rest)
    return sys.modules["equinox"].combine(rest, fitted)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def _library_of(node: Any, name: str) -> Any:
    """Returns the library `name` if the node is one of its modules, and otherwise `None`.

    Neither library is a dependency, but a user who passes one of its modules has imported it.
    """
    library = sys.modules.get(name)
    return library if library and isinstance(node, library.Module) else None


def _is_module(node: Any) -> bool:
    return bool(_library_of(node, "flax.nnx") or _library_of(node, "equinox"))


def _is_float(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", bool)
    return isinstance(leaf, float | complex) or jnp.issubdtype(dtype, jnp.inexact)


def _kept(node: Any, _: None) -> Any:
    return node


def _fitted(part: PyTree) -> PyTree:
    return part
