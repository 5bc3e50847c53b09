"""Columns of integers whose sums or products would wrap around become floats.

NumPy and pandas hold them in 64 bits and JAX by default in 32, where an income squared overflows.
The range of each column is followed through the traced loss, so indices and labels are left alone.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.extend import core

from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn
from sqnjax.data._sparse import positions_in
from sqnjax.data._stored import Stored

_ROWS_PER_READ = 2**16
# Their results are among their first input's entries, or among all their inputs'.
_PICKING = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "copy", "split"),
    *("gather", "dynamic_slice", "reduce_max", "reduce_min", "convert_element_type", "div"),
}
_MERGING = {"concatenate", "stack", "select_n", "max", "min", "clamp", "pad"}


class _Range(NamedTuple):
    low: int
    high: int
    columns: frozenset[int] = frozenset()  # the leaves of the data that it comes from


def without_overflow(loss_on: Callable[[PyTree], Any], data: PyTree) -> PyTree:
    """`loss_on(batch)` is only traced. It warns if a column must stay an integer, and may wrap."""
    leaves, structure = jax.tree.flatten(data)
    ours = set(map(id, positions_in(data)))
    ranges = [None if id(x) in ours else _range_of(x, index) for index, x in enumerate(leaves)]
    if not any(ranges):
        return data

    def traced(leaves: list[Any]) -> core.ClosedJaxpr:
        shapes = [jax.ShapeDtypeStruct(x.shape, canonicalize_dtype(x.dtype)) for x in leaves]
        return jax.make_jaxpr(lambda leaves: loss_on(jax.tree.unflatten(structure, leaves)))(shapes)

    wrapping: set[int] = set()
    try:
        _follow(traced(leaves), ranges, wrapping)
    except Exception:  # the fit itself explains what is wrong with the loss
        return data
    for index in sorted(wrapping):
        widened = [*leaves[:index], leaves[index].astype(float), *leaves[index + 1 :]]
        try:
            traced(widened)
            leaves = widened
        except (TypeError, ValueError, IndexError, AssertionError):
            _warn(leaves[index], ranges[index])
    return jax.tree.unflatten(structure, leaves)


def _warn(leaf: Any, values: Any) -> None:
    warn(
        f"The loss uses a column of integers from {values.low:,} to {values.high:,} as an index or "
        f"a label, and in arithmetic that may overflow {canonicalize_dtype(leaf.dtype)}. "
        "Cast it in the loss for that arithmetic: column.astype(float)."
    )


def _range_of(leaf: Any, index: int | None = None) -> _Range | None:
    known = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
    if not (known and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), np.integer)):
        return None
    if isinstance(leaf, Stored):
        firsts = range(0, len(leaf), _ROWS_PER_READ)
        blocks = (leaf[first : min(first + _ROWS_PER_READ, len(leaf))] for first in firsts)
        leaf = [(block.min(), block.max()) for block in blocks]
    values, columns = np.asarray(leaf), frozenset(() if index is None else (index,))
    return _Range(int(values.min()), int(values.max()), columns) if values.size else None


def _follow(closed: core.ClosedJaxpr, inputs: list[Any], wrapping: set[int]) -> list[Any]:
    """The range of each output, or `None`. Columns that may wrap on the way join `wrapping`."""
    jaxpr, inputs = closed.jaxpr, [*map(_range_of, closed.consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(names: Any) -> list[Any]:
        return [_range_of(x.val) if isinstance(x, core.Literal) else known.get(x) for x in names]

    for step in jaxpr.eqns:
        given = read(step.invars)
        dtype = getattr(step.outvars[0].aval, "dtype", bool) if step.outvars else bool
        inner = step.params.get("jaxpr") or step.params.get("call_jaxpr")
        if inner is not None and len(inner.invars) == len(given) and any(given):
            inner = inner if isinstance(inner, core.ClosedJaxpr) else core.ClosedJaxpr(inner, [])
            known |= zip(step.outvars, _follow(inner, given, wrapping), strict=False)
        elif jnp.issubdtype(dtype, np.integer) and (ends := _ends(step, given)):
            columns = frozenset().union(*(each.columns for each in given if each))
            if min(ends) < np.iinfo(dtype).min or max(ends) > np.iinfo(dtype).max:
                wrapping |= columns
            known |= dict.fromkeys(step.outvars, _Range(min(ends), max(ends), columns))
    return read(jaxpr.outvars)


def _ends(step: core.JaxprEqn, given: list[Any]) -> list[int]:
    """Numbers between which the result lies. There are none if that is not known."""
    name, (first, *others) = step.primitive.name, [each and each[:2] for each in given] or [None]
    if name in _MERGING:
        return [end for each in (first, *others) if each for end in each]
    if first is None or name in _PICKING:
        return list(first or ())
    shape: Any = getattr(step.invars[0].aval, "shape", ())
    if name in ("integer_pow", "square"):
        return [end ** step.params.get("y", 2) for end in first]
    if name in ("reduce_sum", "cumsum"):
        axes = step.params.get("axes") or [step.params.get("axis", 0)]
        return [*first, *(end * math.prod(shape[axis] for axis in axes) for end in first)]
    if name in ("neg", "abs"):
        return [-end if name == "neg" else abs(end) for end in first]
    if len(others) != 1 or others[0] is None:
        return []
    pairs = list(itertools.product(first, others[0]))
    if name in ("add", "sub"):
        return [a + b if name == "add" else a - b for a, b in pairs]
    summed = step.params["dimension_numbers"][0][0] if name == "dot_general" else ()
    terms = math.prod(shape[axis] for axis in summed)
    return [a * b * terms for a, b in pairs] if name in ("mul", "dot_general") else []
