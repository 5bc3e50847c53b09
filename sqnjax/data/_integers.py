"""Turns columns of integers into floats, where the loss's arithmetic on them may overflow.

NumPy and pandas hold them in 64 bits and JAX by default in 32, where an income squared overflows.
The range of each column is followed through the traced loss, so indices and labels are left alone.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from sqnjax.core._types import PyTree
from sqnjax.data._slicing import map_rows
from sqnjax.data._sparse import positions_in
from sqnjax.data._stored import Stored
from sqnjax.runtime import _unstable
from sqnjax.runtime._unstable import Span

_ROWS_PER_READ = 2**16


def spans_of(data: PyTree) -> list[Span | None]:
    """Returns the least and greatest value of each integer leaf, or `None` for any other leaf."""
    ours = set(map(id, positions_in(data)))
    return [None if id(leaf) in ours else _span_of(leaf) for leaf in jax.tree.leaves(data)]


def without_overflow(
    loss_on: Callable[[PyTree], Any],
    data: PyTree,
    *,
    spans: list[Span | None] | None = None,
    batch_size: int | None = None,
) -> PyTree:
    """Returns the data, with floats in place of the integers that may overflow in `loss_on`.

    `loss_on(batch)` is only traced. A column that may overflow but must stay an integer is an
    error. Pass `spans` if the data is traced by now. A batch has all the rows, unless its size is
    given.
    """
    leaves, structure = jax.tree.flatten(data)
    if not any(spans := spans or spans_of(data)):
        return data

    def traced(leaves: list[Any]) -> _unstable.Trace:
        shapes = [jax.ShapeDtypeStruct(x.shape, canonicalize_dtype(x.dtype)) for x in leaves]
        batch = jax.tree.unflatten(structure, shapes)
        if batch_size:
            batch = map_rows(lambda x: x.update(shape=(batch_size, *x.shape[1:])), batch)
        return _unstable.trace(loss_on, batch)[0]

    try:
        latest = traced(leaves)
    # The caller will meet the same error, and explain what is wrong with the loss.
    except Exception:
        return data
    suspects = sorted(_unstable.inputs_that_may_wrap(latest, spans))
    given = leaves
    for index in suspects:
        widened = [*leaves[:index], leaves[index].astype(float), *leaves[index + 1 :]]
        with contextlib.suppress(TypeError, ValueError, IndexError, AssertionError):
            latest, leaves = traced(widened), widened
    # A column may have to stay an integer, or may choose among integers even as a float.
    if suspects and (left := _unstable.inputs_that_may_wrap(latest, spans)):
        index = min(left)
        raise ValueError(_overflow_message(given[index], spans[index]))
    return jax.tree.unflatten(structure, leaves)


def _overflow_message(leaf: Any, span: Any) -> str:
    return (
        f"The loss uses a column of integers from {span[0]:,} to {span[1]:,} in arithmetic "
        f"that may overflow {canonicalize_dtype(leaf.dtype)}, and also as an index, a label or a "
        "condition. Do that arithmetic in floats, as with column.astype(float). If it is meant to "
        "wrap around, as a hash does, do it beforehand and pass its result as a column."
    )


def _span_of(leaf: Any) -> Span | None:
    known = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
    if not (known and jnp.issubdtype(leaf.dtype, np.integer)):
        return None
    if isinstance(leaf, Stored):
        firsts = range(0, len(leaf), _ROWS_PER_READ)
        blocks = (leaf[first : min(first + _ROWS_PER_READ, len(leaf))] for first in firsts)
        leaf = [(block.min(), block.max()) for block in blocks]
    values = np.asarray(leaf)
    return (int(values.min()), int(values.max())) if values.size else None
