"""Arrays that stay on disk: memory maps, HDF5, Zarr, or anything else that slices by rows."""

import threading
from typing import Any

import jax
import numpy as np

# Two sources may share a file, whose position is not safe to use from several threads.
_reading = threading.Lock()


class Stored:
    """A leaf of a data set that stays on disk. Slicing it reads those rows."""

    def __init__(self, name: str, source: Any, cast: Any = None) -> None:
        self.name, self.source, self.shape = name, source, tuple(map(int, source.shape))
        self.cast = cast
        self.dtype = self[0 : min(len(self), 1)].dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        wanted = (rows.stop - rows.start, *self.shape[1:])
        what = f"Reading rows {rows.start:,} to {rows.stop:,} of {self.name}"
        try:
            with _reading:
                block = self.source[rows]
                block = block if np.ma.is_masked(block) else np.asarray(block)
        except Exception as error:
            raise OSError(f"{what} failed: {type(error).__name__}: {error}") from error
        if block.shape != wanted:
            raise OSError(f"{what} gave the shape {block.shape}, not {wanted}. Is it cut short?")
        return block.astype(self.cast or block.dtype.newbyteorder("="), copy=False)

    def astype(self, dtype: Any) -> "Stored":
        return Stored(self.name, self.source, dtype)

    @property
    def rows_per_block(self) -> int:
        """The number of rows that the file's format decompresses together."""
        chunks = getattr(self.source, "chunks", None) or (1,)
        return chunks[0] if isinstance(chunks[0], int) else 1


def is_stored(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return isinstance(leaf, np.memmap) and leaf.ndim > 0
    return bool(getattr(leaf, "shape", ())) and hasattr(leaf, "__getitem__")
