"""Checks of a user's data."""

import datetime
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._types import PyTree
from sqnjax.data import _columns, _frames, _sparse, _stored

_CHECKED_ROWS = 2**14


def checked(data: PyTree, *, keep_on_disk: bool = False) -> PyTree:
    """Returns a user's data once checked, with each leaf as an array or one of our own types."""
    leaves, structure = jax.tree.flatten_with_path(data, is_leaf=_sparse.is_sparse)
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = {name: _converted(name, leaf, keep_on_disk) for name, leaf in named.items()}
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Every leaf of data needs the same number of rows, but {listed}.")
    if not any(lengths.values()):
        raise ValueError("data has no rows. Pass arrays whose leading axis is the example.")
    _columns.require_aligned(named)
    return jax.tree.unflatten(structure, list(arrays.values()))


def _converted(name: str, leaf: Any, keep_on_disk: bool) -> Any:
    if _sparse.is_sparse(leaf):
        return _as_sparse(name, leaf)
    if _columns.is_frame(leaf):
        return _as_table(name, leaf)
    if _columns.is_series(leaf):
        return as_array(name, _columns.as_column(name, leaf))
    if _stored.is_stored(leaf):
        stored = _stored.Stored(name, leaf)
        as_array(name, np.zeros(0, stored.dtype))
        return stored if keep_on_disk else as_array(name, stored[0 : len(stored)])
    return as_array(name, leaf)


def _as_table(name: str, frame: Any) -> _frames.Table:
    columns = _columns.series_of(frame)
    labels = [label for label, _ in columns]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"{name} has the columns {labels}. It needs some, each with its own name.")
    return _frames.Table.of({c: _converted(f"{name}[{c!r}]", x, False) for c, x in columns})


def _as_sparse(name: str, matrix: Any) -> _sparse.SparseRows:
    from scipy.sparse import csr_array  # SciPy is slow to import.

    if len(matrix.shape) != 2:
        raise ValueError(
            f"{name} is sparse with shape {matrix.shape}. Pass a matrix, or densify it."
        )
    if _checks.is_traced(matrix):
        return _sparse.from_traced(matrix)
    if not hasattr(matrix, "tocsr"):
        with jax.ensure_compile_time_eval():
            rows, columns, values = jax.device_get(_sparse.coordinates(matrix))
        matrix = csr_array((values, (rows, columns)), shape=matrix.shape)
    matrix = matrix.tocsr()
    as_array(name, matrix.data, row_of=lambda i: np.searchsorted(matrix.indptr, i, "right") - 1)
    return _sparse.from_csr(matrix)


def as_array(name: str, leaf: Any, row_of: Callable[[int], Any] = int) -> Any:
    """Returns a checked array. `row_of` maps an index into `leaf` to its row, for messages."""
    leaf = _checks.readable(name, leaf)
    array = leaf if isinstance(leaf, jax.Array) else _checks.readable(name, np.asarray(leaf))
    if _holds_dates(array):
        raise TypeError(
            f"{name} holds dates or times, not numbers. Convert them, for example to the days "
            "since the first."
        )
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} has dtype {array.dtype}, not numbers. Drop it, or encode text as numbers: "
            "get_dummies in pandas, to_dummies in polars."
        )
    if array.ndim == 0:
        raise ValueError(
            f"{name} is a single number, with no rows. Turn lists into arrays with numpy.asarray, "
            "and let the loss close over constants."
        )
    if array.size and array.dtype != bool and not _checks.is_traced(array):
        if isinstance(array, np.ndarray) or array.is_fully_addressable:
            _require_representable(name, np.asarray(array), row_of)
        # Every process must reach the same result, so this is checked on the devices.
        elif not jnp.isfinite(array).all():
            raise ValueError(f"{name} has NaN or infinite entries. Drop or fill such rows.")
    return array


def _holds_dates(array: Any) -> bool:
    if array.dtype == object and array.size:
        return isinstance(array.flat[0], datetime.date | datetime.time | datetime.timedelta)
    return getattr(array.dtype, "kind", "") in ("M", "m")


def _require_representable(name: str, array: np.ndarray, row_of: Callable[[int], Any]) -> None:
    """Refuses entries that are not finite in the dtype that JAX will use, which may be narrower."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu":
        if not jnp.iinfo(dtype).min <= int(array.min()) <= int(array.max()) <= jnp.iinfo(dtype).max:
            raise ValueError(f"{name} does not fit in {dtype}. Cast it to a float.")
        return
    for first in range(0, len(array), _CHECKED_ROWS):
        block = array[first : first + _CHECKED_ROWS]
        if _is_surely_within(block, float(jnp.finfo(dtype).max)):
            continue
        finite = np.abs(block) <= jnp.finfo(dtype).max
        if not finite.all():
            row = row_of(first + int(np.argwhere(~finite)[0, 0]))
            raise ValueError(
                f"{name} is NaN or infinite as {dtype}, first in row {row}. Drop or fill such rows."
            )


def _is_surely_within(block: np.ndarray, limit: float) -> bool:
    """Returns whether the norm, which is quick and bounds each entry, is within the limit."""
    if block.dtype not in (np.float32, np.float64):
        return False
    entries = block.ravel(order="K")
    with np.errstate(all="ignore"):
        return float(entries @ entries) ** 0.5 <= limit
