"""Converts columns of pandas and polars to arrays, without importing either library."""

import decimal
import numbers
import sys
from typing import Any

import numpy as np


def is_frame(leaf: Any) -> bool:
    return _is_instance(leaf, "DataFrame", "LazyFrame")


def is_series(leaf: Any) -> bool:
    return _is_instance(leaf, "Series", "Index", "Categorical")


def series_of(frame: Any) -> list[tuple[Any, Any]]:
    """Returns (name, series) for each column of a frame."""
    if hasattr(frame, "iloc"):
        return list(frame.items())
    frame = frame.collect() if _is_instance(frame, "LazyFrame") else frame
    return [(series.name, series) for series in frame.get_columns()]


def as_column(name: str, series: Any) -> np.ndarray:
    """Returns a series as an array. Arrays, lists or structs in it add an axis."""
    missing = np.asarray(series.isna() if hasattr(series, "isna") else series.is_null())
    if missing.any():
        raise ValueError(
            f"{name} has missing values, first in row {missing.argmax()}. Drop those rows or fill "
            "them: dropna or fillna in pandas, drop_nulls or fill_null in polars."
        )
    if str(series.dtype) in ("Int128", "UInt128"):  # NumPy has no 128-bit integers.
        series = series.cast(float)
    column = np.asarray(series.to_numpy())
    if column.dtype != object or not column.size:
        return column
    if isinstance(column.flat[0], list | tuple | np.ndarray):
        if len({np.shape(entry) for entry in column}) > 1:
            raise ValueError(f"{name} holds lists of different lengths. Pad them to one length.")
        column = np.array(column.tolist())
    if all(isinstance(entry, numbers.Number | np.bool_) for entry in column.flat):
        plain = [float(x) if isinstance(x, decimal.Decimal) else x for x in column.flat]
        return np.array(plain).reshape(column.shape)
    return column


def require_aligned(leaves: dict[str, Any]) -> None:
    """Refuses unequal pandas indexes, since we match rows by position, not by label."""
    indexes = {name: leaf.index for name, leaf in leaves.items() if hasattr(leaf, "iloc")}
    for name, index in list(indexes.items())[1:]:
        first, labels = next(iter(indexes.items()))
        if not index.equals(labels):
            raise ValueError(
                f"{first} and {name} have different indexes, and rows are matched by position. If "
                f"that is right, pass {name}.reset_index(drop=True) and {first} likewise. To match "
                f"labels, pass {name}.loc[{first}.index], of the rows that both have."
            )


def _is_instance(leaf: Any, *kinds: str) -> bool:
    libraries = filter(None, map(sys.modules.get, ("pandas", "polars")))
    return any(isinstance(leaf, getattr(each, kind, ())) for each in libraries for kind in kinds)
