"""Compares what two functions close over, where there is no trace to compare.

A callback to the host has none.
"""

import dataclasses
import functools
import math
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_DEEPEST = 60  # No nest of chains is nearly this deep, so the limit only ends a cycle.
_ROUND_OFF = 1e-15
_FUNCTION_PARTS = "__defaults__", "__kwdefaults__"


def _are_alike(first: Any, second: Any, depth: int = 0) -> bool:
    """Returns whether the two have the same parts, with the same numbers in them."""
    if first is second:
        return True
    if _is_number(first) and _is_number(second):
        if np.shape(first) != np.shape(second) or _dtype(first) != _dtype(second):
            return False
        return bool(_are_equal(first, second))
    if type(first) is not type(second) or depth > _DEEPEST:
        return False
    if isinstance(first, np.ndarray | jax.Array):  # This is a mask, a key or a tracer.
        is_known = not isinstance(first, jax.core.Tracer) and first.dtype == second.dtype
        return bool(is_known and first.shape == second.shape and (first == second).all())
    ours, theirs = _parts(first), _parts(second)
    if ours is None or theirs is None:
        return (first == second) is True
    if ours.keys() != theirs.keys():
        return False
    return all(_are_alike(ours[name], theirs[name], depth + 1) for name in ours)


def are_interchangeable(first: Any, second: Any, in_jax: bool = False) -> bool:
    """Returns whether calling one does what calling the other does.

    Two lists or objects of a user's may look alike and yet be written to, so only JAX's own count.
    """
    if first is second or not _are_alike(first, second):
        return first is second
    ours, theirs = _parts(first) or {}, _parts(second) or {}
    if not isinstance(first, tuple | list | dict):
        in_jax = str(getattr(first, "__module__", "")).startswith("jax.")
    is_fixed = isinstance(first, types.FunctionType | types.MethodType | functools.partial | tuple)
    if not (in_jax or is_fixed or (isinstance(first, Hashable) and _parts(first) is None)):
        return False
    return all(are_interchangeable(ours[name], theirs[name], in_jax) for name in ours)


def _is_number(node: Any) -> bool:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        is_known = not isinstance(node, jax.core.Tracer)
        return is_known and jax.dtypes.issubdtype(node.dtype, np.number)
    return type(node) is float or (type(node) is int and abs(node) < 2**31)


def _are_equal(first: Any, second: Any) -> bool:
    if type(first) is float:  # A schedule's (rate / 10) / rate depends on the rate in its last bit.
        return math.isclose(first, second, rel_tol=_ROUND_OFF)
    return np.array_equal(first, second)


def _dtype(number: Any) -> Any:
    """Returns a number's dtype, or `None` for Python's own numbers."""
    return getattr(number, "dtype", None)


def _parts(node: Any) -> dict[Any, Any] | None:
    if isinstance(node, types.FunctionType):
        cells = {index: _contents(cell) for index, cell in enumerate(node.__closure__ or ())}
        # Only a function with the very same code and globals has these two names.
        identity = {(id(node.__code__), id(node.__globals__)): None}
        return identity | cells | {name: getattr(node, name) for name in _FUNCTION_PARTS}
    if isinstance(node, types.MethodType):
        return {"function": node.__func__, "owner": node.__self__}
    if isinstance(node, functools.partial):
        return {"function": node.func, "arguments": node.args, "keywords": node.keywords}
    if isinstance(node, tuple | list):
        return dict(enumerate(node))
    if isinstance(node, dict):
        return node
    if dataclasses.is_dataclass(node) and not hasattr(node, "__dict__"):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    is_plain_object = type(node).__new__ is object.__new__ and not hasattr(node, "__slots__")
    return getattr(node, "__dict__", None) if is_plain_object else None


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable was never set.
        return None
