"""Data frames as a loss sees them: as a table with named columns, or as a matrix."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype

from sqnjax.core._types import PyTree

_STATIC = {"static": True}
_MISUSE = TypeError, ValueError, IndexError, AttributeError
_names_read: contextvars.ContextVar[list[Any]] = contextvars.ContextVar("names_read")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Rows of a frame. `table["a"]` is a column, and `table[["a", "b"]]` a matrix."""

    values: jax.Array
    # The columns that `values` cannot hold unchanged, by their position.
    exact: dict[int, jax.Array]
    columns: tuple[Any, ...] = dataclasses.field(metadata=_STATIC)
    # The number of entries in each column, if any has more than one.
    widths: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)

    @classmethod
    def of(cls, columns: dict[Any, np.ndarray]) -> "Table":
        arrays = list(columns.values())
        widths = tuple(math.prod(each.shape[1:]) for each in arrays)
        values: Any = np.column_stack(
            [x.reshape(len(x), n) for x, n in zip(arrays, widths, strict=True)]
        )
        if values.dtype.kind in "iu" and values.size:
            limits = np.iinfo(canonicalize_dtype(values.dtype))
            fits = limits.min <= values.min() and values.max() <= limits.max
            values = values if fits else values.astype(float)
        kinds = "biuf" if values.dtype.kind == "c" else "biu"
        exact: Any = {i: x for i, x in enumerate(arrays) if x.dtype.kind in kinds or x.ndim > 1}
        return cls(values, exact, tuple(columns), () if set(widths) == {1} else widths)

    def __getitem__(self, name: Any) -> jax.Array:
        if isinstance(name, list) or (hasattr(name, "tolist") and np.ndim(name) == 1):
            places = [self._places(self._position(each)) for each in name]
            return self.values[..., np.concatenate(places)]
        if isinstance(name, slice | jax.Array) or _is_array_index(name):
            return self.values[name]
        position = self._position(name)
        if position in self.exact:
            return self.exact[position]
        return self.values[..., self._places(position)[0]]

    def __matmul__(self, other: jax.Array) -> jax.Array:
        return self.values @ other

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def _position(self, name: Any) -> int:
        if name not in self.columns:
            # One row, under `vmap`, may also be read by position.
            kind = KeyError if self.values.ndim > 1 else IndexError
            raise kind(f"data has no column {name!r}. Its columns are {list(self.columns)}.")
        _names_read.get([]).append(name)
        return self.columns.index(name)

    def _places(self, position: int) -> np.ndarray:
        widths = self.widths or (1,) * len(self.columns)
        return sum(widths[:position]) + np.arange(widths[position])


def call(loss: Callable[..., Any], params: PyTree, batch: PyTree) -> Any:
    """Calls the loss with each table as a plain matrix, unless it reads columns by name."""
    tables = list(filter(_is_table, jax.tree.leaves(batch, is_leaf=_is_table)))
    if not tables:
        return loss(params, batch)
    matrices = jax.tree.map(lambda x: x.values if _is_table(x) else x, batch, is_leaf=_is_table)
    if all(isinstance(name, str) for table in tables for name in table.columns):
        with contextlib.suppress(*_MISUSE):
            return loss(params, matrices)
        return loss(params, batch)
    # A matrix would take a number for a row, so names come first.
    token = _names_read.set([])
    try:
        return loss(params, batch)
    except _MISUSE as error:
        if names := _names_read.get():
            error.add_note(
                f"The loss reads column {names[0]!r} by name, so its frame is no matrix. For that, "
                "write batch[list(batch)]."
            )
            raise
    finally:
        _names_read.reset(token)
    return loss(params, matrices)


def has_tables(data: PyTree) -> bool:
    return any(map(_is_table, jax.tree.leaves(data, is_leaf=_is_table)))


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)


def _is_array_index(name: Any) -> bool:
    """Returns whether this is an index such as `[:, 0]`, rather than a name with several levels."""
    return isinstance(name, tuple) and any(isinstance(x, slice) or x is ... for x in name)
