"""Values that are compiled into a program, and when two of them count as the same."""

import dataclasses
import types
from typing import Any

import jax
import numpy as np

from sqnjax.core._sealing import Sealed

_DEEPEST = 4  # objects within objects; it also ends a cycle


@dataclasses.dataclass(frozen=True)
class Constant:
    """Functions are compared as `jit` does, and methods also by their object's attributes."""

    value: Any = dataclasses.field(compare=False)
    identity: Any

    @classmethod
    def of(cls, value: Any) -> "Constant":
        if isinstance(value, Sealed) and value.contents is not None:
            return cls(value, value.contents)
        if isinstance(value, types.MethodType):
            return cls(value, _identity(value, depth=0))
        return cls(value, _hashable(value))


def compiled_in(function: Any) -> Sealed:
    """Its numbers are not traced, and it is compared by what it holds right now."""
    return Sealed(function, _leaves(function, depth=0))


def _identity(value: Any, depth: int) -> Any:
    if isinstance(value, np.ndarray):  # it may have been changed in place
        return value.dtype, value.shape, hash(value.tobytes())
    if isinstance(value, types.MethodType):
        return value.__func__, _contents(value.__self__, depth)
    return _contents(value, depth) if dataclasses.is_dataclass(value) else _hashable(value)


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Constant(value, id(value))  # which keeps it alive, so that no other gets its id
    return type(value), value


def _contents(owner: Any, depth: int) -> Any:
    if depth > _DEEPEST or isinstance(owner, type):
        return _hashable(owner)
    if not jax.tree_util.all_leaves([owner]):
        return _leaves(owner, depth)
    if dataclasses.is_dataclass(owner):
        attributes = [getattr(owner, field.name, None) for field in dataclasses.fields(owner)]
    else:
        attributes = list(getattr(owner, "__dict__", {}).values())
    return _hashable(owner), _leaves(attributes, depth)


def _leaves(tree: Any, depth: int) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(_identity(leaf, depth + 1) for leaf in leaves)
