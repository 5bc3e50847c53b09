"""Checks of a user's data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._types import PyTree

_CHECKED_ROWS = 2**14


def checked(data: PyTree) -> PyTree:
    """Checks a user's data, and returns it with every leaf a NumPy or JAX array."""
    leaves, structure = jax.tree.flatten_with_path(data)
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = {name: _as_array(name, leaf) for name, leaf in named.items()}
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Every leaf of data needs the same number of rows, but {listed}.")
    if not any(lengths.values()):
        raise ValueError("data has no rows. Pass arrays whose leading axis is the example.")
    return jax.tree.unflatten(structure, list(arrays.values()))


def _as_array(name: str, leaf: Any) -> Any:
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"{name} is a masked array, and JAX would read the values under its mask. Drop those "
            f"rows, or pass {name}.filled(0) with the mask as another leaf for the loss to use."
        )
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if hasattr(leaf, "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} has dtype {array.dtype}, not numbers. Encode text as numbers, and convert a "
            "mixed table with .to_numpy(float)."
        )
    if array.ndim == 0:
        raise ValueError(
            f"{name} is a single number, with no rows. Turn lists into arrays with numpy.asarray, "
            "and let the loss close over constants."
        )
    if array.size and array.dtype != bool and not _checks.is_traced(array):
        _require_representable(name, np.asarray(array))
    return array


def _require_representable(name: str, array: np.ndarray) -> None:
    """Every entry must be finite in the dtype that JAX will give it, which may be narrower."""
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
            row = first + int(np.argwhere(~finite)[0, 0])
            raise ValueError(
                f"{name} is NaN or infinite as {dtype}, first in row {row}. Drop or fill such rows."
            )


def _is_surely_within(block: np.ndarray, limit: float) -> bool:
    """A sum of squares is the fastest read of an array, and bounds every entry."""
    if block.dtype not in (np.float32, np.float64):
        return False
    entries = block.ravel(order="K")
    with np.errstate(all="ignore"):
        return float(entries @ entries) ** 0.5 <= limit
