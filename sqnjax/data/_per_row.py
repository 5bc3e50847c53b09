"""Arguments with one entry for each row of the data: frequency weights, and labels of clusters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._types import PyTree
from sqnjax.data import _columns, _slicing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """Rows with their weights and clusters."""

    data: PyTree
    counts: Any  # This is `None` if each row counts once.
    shares: Any  # These are the counts over their mean.
    clusters: Any
    num_clusters: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, data: PyTree, weights: Any, labels: Any) -> "Labelled":
        rows = _slicing.count_rows(data)
        counts = None if weights is None else _frequencies(weights, rows)
        clusters = (None, 0) if labels is None else _cluster_numbers(labels, rows)
        return cls(data, counts, None if counts is None else counts / counts.mean(), *clusters)

    def indices(self) -> jax.Array:
        """Returns the rows' indices, with each row of weight 0 replaced by one that has weight.

        A row of weight 0 may hold NaN, which would spoil the weighted sum.
        """
        every = jnp.arange(_slicing.count_rows(self.data))
        return (
            every
            if self.counts is None
            else jnp.where(self.counts > 0, every, self.counts.argmax())
        )


def taken_from(data: PyTree, name: str, given: Any) -> tuple[PyTree, Any]:
    """Returns (data, array) for an argument that is either an array or the name of a column.

    A named column of text is removed from the data, since the loss could not read it.
    """
    if _is_pandas(given):
        alike = [x for x in jax.tree.leaves(data) if _is_pandas(x) and len(x) == len(given)]
        _columns.require_aligned({"data": alike[0], name: given} if alike else {})
    if not isinstance(given, str):
        return data, given
    columns = dict(_columns.series_of(data)) if _columns.is_frame(data) else data
    if not isinstance(columns, dict) or given not in columns:
        raise KeyError(f"{name} is {given!r}, and data has no such column. Pass an array.")
    column = columns[given]
    if isinstance(column, jax.Array) or np.asarray(column[:1]).dtype.kind in "biuf":
        return data, column
    if columns is data:
        return {key: each for key, each in columns.items() if key != given}, column
    return data.drop(columns=given) if _is_pandas(data) else data.drop(given), column


def _frequencies(given: Any, rows: int) -> Any:
    name = "frequency_weights"
    if _checks.is_traced(given):
        weights = _one_for_each(name, jnp.asarray(given, float), rows)
        # NaN makes the fit report a failure.
        return jnp.where((weights >= 0).all(), weights, jnp.nan)
    weights = _columns.as_column(name, given) if _columns.is_series(given) else given
    weights = np.asarray(_checks.readable(name, weights))
    if weights.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {weights.dtype}. Pass how often each row occurs.")
    weights = _one_for_each(name, weights.astype(float), rows)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"{name} is {weights[bad.argmax()]:g} in row {bad.argmax()}. Pass counts that are "
            "finite and not negative."
        )
    if not weights.any():
        raise ValueError(f"{name} is 0 in every row, which leaves no data. Pass counts.")
    return weights


def _cluster_numbers(labels: Any, rows: int) -> tuple[Any, int]:
    """Returns each row's cluster as a number from 0, and the most clusters that there can be."""
    if _checks.is_traced(labels):
        labels = _one_for_each("clusters", jnp.asarray(labels), rows)
        return jnp.unique(labels, return_inverse=True, size=rows)[1].astype(jnp.int32), rows
    if isinstance(labels, list | tuple):  # NumPy would turn mixed labels, and NaN, into text.
        labels = np.fromiter(labels, object, len(labels))
    missing = np.asarray(labels.is_null()) if hasattr(labels, "is_null") else np.ma.getmask(labels)
    labels = _one_for_each("clusters", np.asarray(labels), rows)
    if labels.dtype == object:
        numbers: dict[Any, int] = {}
        codes = np.array([numbers.setdefault(each, len(numbers)) for each in labels.tolist()])
        missing = missing | np.array([_is_missing(each) for each in numbers])[codes]
    else:
        codes, missing = np.unique(labels, return_inverse=True)[1], missing | (labels != labels)
    if missing.any():
        raise ValueError(
            f"clusters has missing labels, first in row {missing.argmax()}. Drop those rows, or "
            "give each a label of its own."
        )
    return codes.astype(np.int32), int(codes.max()) + 1


def _is_pandas(leaf: Any) -> bool:
    return hasattr(leaf, "iloc")


def _is_missing(label: Any) -> bool:
    """Returns whether a label is `None`, NaN, NaT or pandas's NA."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def _one_for_each(name: str, array: Any, rows: int) -> Any:
    if array.shape != (rows,):
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one entry for each of {rows:,} rows."
        )
    return array
