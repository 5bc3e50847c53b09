"""Combines the metrics of chunks into those of all rows. Each may be a mean, sum or extreme."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn

_ULPS = 1e3  # A sum in another order may differ by this many units of round-off.
_WAYS: list[Callable[[np.ndarray, np.ndarray], np.ndarray]] = [
    lambda values, rows: np.average(values, axis=0, weights=rows),
    lambda values, _: values.sum(axis=0),
    lambda values, _: values.max(axis=0),
    lambda values, _: values.min(axis=0),
]


def combined(on: Callable[[Sequence[slice]], PyTree], chunks: list[slice]) -> PyTree:
    """Returns the metrics of all the chunks. `on(slices)` gives those of some rows together."""
    rows = np.array([each.stop - each.start for each in chunks])
    found = jax.tree.map(lambda *values: np.stack(values), *(on([each]) for each in chunks))
    named, structure = jax.tree.flatten_with_path(found)

    def of_all(index: int, path: Any, values: np.ndarray) -> np.ndarray:
        # To learn how a metric combines, evaluate it on the two chunks that differ most, one of
        # them twice.
        sizes = abs(values.astype(complex)).reshape(len(values), -1).sum(axis=1)
        probe = [sizes.argmax(), sizes.argmax(), sizes.argmin()]
        together = jax.tree.leaves(on([chunks[each] for each in probe]))[index]
        close = _ULPS * np.finfo(values.dtype).eps if values.dtype.kind in "fc" else 1e-12
        allowed = close * abs(values[probe].astype(complex)).max(axis=0)
        for way in _WAYS:
            if not (abs(way(values[probe], rows[probe]) + 0j - together) > allowed).any():
                whole = way(values, rows)
                is_rounded = values.dtype.kind in "biu" and whole.dtype.kind == "f"
                return (whole.round() if is_rounded else whole).astype(values.dtype)
        warn(
            f"aux{jax.tree_util.keystr(path)} is no mean, sum or extreme over rows, so for "
            "data on disk it cannot be found, and is NaN. Return its parts, and combine them."
        )
        return np.full(values.shape[1:], np.nan)

    return jax.tree.unflatten(structure, [of_all(i, *each) for i, each in enumerate(named)])
