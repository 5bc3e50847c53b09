"""Two programs are the same if their traces have the same operations, result and numbers.

A function can read globals, attributes and arrays that change between calls. Only tracing it again
shows that, which takes about a hundredth of the time of compiling it. So every cache of a user's
program has its `Identity` in the key, and so has every stored trial.
"""

import dataclasses
import inspect
import re
import types
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from sqnjax.core._types import PyTree
from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._closures import are_interchangeable

_LIBRARIES = "sqnjax.", "optax."
_SETTINGS = {bool, int, str, type(None)}


@dataclasses.dataclass(frozen=True)
class Identity:
    """A digest of what a trace computes. It is the same in any process with the same libraries."""

    digest: bytes
    opaque: tuple["_Opaque", ...]

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Identity | None":
        """Returns the identity of `function(*arguments)` now, whatever its arguments' numbers."""
        if _programs.is_jit_disabled():
            return None
        traced, result = _programs.trace_afresh(function, *arguments)
        return cls.described(_unstable.describe_with_derivatives([traced, layout_of(result)]))

    @classmethod
    def described(cls, description: _unstable.Description) -> "Identity":
        return cls(description.digest, tuple(map(_Opaque, description.opaque)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Opaque:
    """A callback or a tracer, which has no digest. JAX wraps a callback anew in each trace."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and are_interchangeable(self.value, other.value)

    def __hash__(self) -> int:
        return 0


def marked(function: Any, identity: Identity | None) -> Any:
    """Returns the function as a pytree that carries `identity`, so that cache keys include it."""
    return None if function is None else Partial(_call, identity, function)


def call_up_to_date(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compiles and calls a function, and compiles again if a user's function in it has changed."""
    return _programs.call(_call, Identity.of(function, *arguments), function, *arguments)


def map_up_to_date(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Returns `lax.map` of a user's function, whose program JAX would otherwise keep for ever."""
    return _programs.with_numbers_traced(
        lambda prepare: call_up_to_date(_mapped, prepare(function), stacked)
    )


def _mapped(function: Callable[[Any], Any], stacked: Any) -> Any:
    return jax.lax.map(lambda each: function(each), stacked)


def _call(_: Any, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
    return function(*arguments, **named)


def layout_of(result: PyTree) -> str:
    """Returns a result's structure as text, the names of its parts included."""
    leaves, structure = jax.tree.flatten(result)
    others = [leaf for leaf in leaves if not _programs.is_array(leaf)]
    return re.sub(r" at 0x\w+", "", repr([structure, others]))


def is_library_code(tree: Any) -> bool:
    """Returns whether a pytree holds only numbers and our own pure functions."""
    return not any(map(_may_read_anything, jax.tree.leaves(tree, is_leaf=_may_read_anything)))


def _may_read_anything(node: Any) -> bool:
    if isinstance(node, Partial):
        return _may_read_anything(node.func)
    if type(node) in {*_SETTINGS, tuple, list, dict} or _programs.is_number(node):
        return False
    if isinstance(function := inspect.unwrap(node), types.FunctionType):  # `jit` wraps a function.
        return bool(function.__closure__) or not str(function.__module__).startswith(_LIBRARIES)
    if not type(node).__module__.startswith(_LIBRARIES):
        return True
    # An object of ours that is no pytree is safe if it holds only settings, as `Pairs` does.
    is_leaf = jax.tree_util.all_leaves([node])
    return is_leaf and not {*map(type, getattr(node, "__dict__", {0: node}).values())} <= _SETTINGS
