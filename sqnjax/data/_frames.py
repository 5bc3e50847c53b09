"""Data frames of pandas and polars, whose columns a loss reads by name."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sqnjax.core._types import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Rows of a frame. `table["a"]` is a column, and `table[["a", "b"]]` a matrix."""

    values: jax.Array
    exact: dict[int, jax.Array]  # by position, the columns of integers and flags as they are
    columns: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, columns: dict[Any, np.ndarray]) -> "Table":
        exact = {
            i: column for i, column in enumerate(columns.values()) if column.dtype.kind in "biu"
        }
        return cls(np.column_stack(list(columns.values())), exact, tuple(columns))  # type: ignore[arg-type]

    def __getitem__(self, name: Any) -> jax.Array:
        if isinstance(name, list):
            return self.values[:, np.array([self._position(each) for each in name])]
        position = self._position(name)
        return self.exact[position] if position in self.exact else self.values[:, position]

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
            raise KeyError(f"data has no column {name!r}. Its columns are {list(self.columns)}.")
        return self.columns.index(name)


def call(loss: Callable[..., Any], params: PyTree, batch: PyTree) -> Any:
    """Calls the loss with each table as a plain matrix, and if it wants names, as a table."""
    if has_tables(batch):
        matrices = jax.tree.map(lambda x: x.values if _is_table(x) else x, batch, is_leaf=_is_table)
        with contextlib.suppress(TypeError, ValueError, IndexError, AttributeError):
            return loss(params, matrices)
    return loss(params, batch)


def has_tables(data: PyTree) -> bool:
    return any(map(_is_table, jax.tree.leaves(data, is_leaf=_is_table)))


def is_frame(leaf: Any) -> bool:
    return _is_instance(leaf, "DataFrame")


def is_series(leaf: Any) -> bool:
    return _is_instance(leaf, "Series")


def as_column(name: str, series: Any) -> np.ndarray:
    missing = np.asarray(series.isna() if hasattr(series, "isna") else series.is_null())
    if missing.any():
        raise ValueError(
            f"{name} has missing values, first in row {missing.argmax()}. Drop those rows or fill "
            "them: dropna or fillna in pandas, drop_nulls or fill_null in polars."
        )
    return np.asarray(series.to_numpy())


def _is_table(node: Any) -> bool:
    return isinstance(node, Table)


def _is_instance(leaf: Any, kind: str) -> bool:
    libraries = filter(None, map(sys.modules.get, ("pandas", "polars")))
    return any(isinstance(leaf, getattr(library, kind)) for library in libraries)
