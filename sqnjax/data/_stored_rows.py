"""The rows of a data set on disk, read chunk by chunk while other chunks are computed."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.data import _slicing, _validation
from sqnjax.data._rows import Rows, strides
from sqnjax.data._slicing import map_rows
from sqnjax.data._stored import Stored
from sqnjax.runtime import _processes, _threads
from sqnjax.storage._fingerprint import fingerprint

_CHUNK_BYTES = 2**22  # A chunk this large hides the cost of starting a read.
_MOST_BYTES = 2**26  # No batch is larger, which bounds the memory.
_LEAST_CHUNKS = 16  # With this many chunks, a sample of whole chunks can be a small one.
_ROUND_SLICES = 64  # With this many slices, a round sees all parts of a sorted file.

Batch = Sequence[slice]


@dataclasses.dataclass(frozen=True, eq=False)
class StoredRows:
    """A data set on disk. Of k processes, process i reads the chunks i, i + k, and so on."""

    own: PyTree
    processes: int
    mesh, devices = None, 1

    @classmethod
    def of(cls, data: PyTree, *, shared: bool) -> "StoredRows":
        data = jax.tree.map(_ready_to_slice, data, is_leaf=_slicing.is_shared)
        return cls(data, jax.process_count() if shared else 1)

    @property
    def total(self) -> int:
        return _slicing.count_rows(self.own)

    @property
    def most_rows(self) -> int:
        """The most rows that may be in memory as one batch."""
        return max(min(_MOST_BYTES * self.total // _trees.nbytes(self.own), self.total // 4), 1)

    def chunk(self, largest_array: int) -> int:
        """Returns the rows in a chunk: whole blocks of the format, or else a multiple of 64."""
        row_bytes = max(_trees.nbytes(self.own), largest_array) / self.total
        block = max(leaf.rows_per_block for leaf in jax.tree.leaves(self.own) if _is_stored(leaf))
        most = max(min(int(_MOST_BYTES / 4 / row_bytes), self.total // _LEAST_CHUNKS), 1)
        rows = min(max(int(_CHUNK_BYTES / row_bytes), block), most)
        unit = next(unit for unit in (block if block > 1 else 64, 64, 1) if unit <= rows)
        return rows // unit * unit

    def chunks(self, chunk: int, size: int) -> list[slice]:
        """Returns this process's chunks of a sample of `size` rows, spread evenly over the file."""
        numbers: Any = range(-(-self.total // chunk))
        if size < self.total:
            numbers = strides(self.total // chunk, size // chunk)[:-1] % (self.total // chunk)
        own = [int(n) for n in numbers if (n - jax.process_index()) % self.processes == 0]
        return [slice(n * chunk, min((n + 1) * chunk, self.total)) for n in own]

    def read(self, batch: Batch) -> PyTree:
        if len(batch) == 1:
            return map_rows(lambda leaf: leaf[batch[0]], self.own)
        return map_rows(lambda leaf: np.concatenate([leaf[rows] for rows in batch]), self.own)

    def sum(
        self, term: Callable[[Batch], PyTree], batches: Sequence[Batch], zero: PyTree
    ) -> PyTree:
        """Returns the sum of `term` over the batches of all processes.

        It uses one thread more than there are cores, so that the cores stay busy during reads.
        """
        threads, abandoned = _threads.count_threads() + 1, threading.Event()

        def add_own(thread: int) -> PyTree:
            total = zero
            for batch in batches[thread::threads]:
                if not abandoned.is_set():
                    total = jax.tree.map(np.add, total, term(batch))
            return total

        def add_all() -> PyTree:
            try:
                found = _threads.map_in_threads(add_own, threads, threads=threads)
            finally:
                abandoned.set()
            return jax.tree.map(lambda *terms: sum(terms), *found)

        return add_all() if self.processes == 1 else _processes.sum_over(add_all, zero)

    def check_values(self, chunk: int) -> None:
        def check(batch: Batch) -> None:
            for leaf in filter(_is_stored, jax.tree.leaves(self.own)):
                with jax.enable_x64(x64):
                    _validation.as_array(leaf.name, leaf[batch[0]], lambda i: batch[0].start + i)

        x64 = jax.enable_x64.value
        self.sum(check, [[rows] for rows in self.chunks(chunk, self.total)], None)

    def for_round(self, number: Any, *, chunk: int) -> Rows:
        """Returns a random sample that fits in memory, made of slices from all over the file."""
        length = int(np.clip(self.most_rows // _ROUND_SLICES, 1, chunk))
        own = [rows for rows in self.chunks(chunk, self.total) if rows.stop - rows.start >= length]
        random, count = np.random.default_rng(int(number)), self.most_rows // length
        picked = [own[i] for i in random.integers(len(own), size=-(-count // self.processes))]
        firsts = [random.integers(rows.start, rows.stop - length + 1) for rows in picked]
        rows = self.read([slice(int(first), int(first) + length) for first in firsts])
        return Rows.place(rows if self.processes == 1 else map_rows(_processes.joined, rows), None)

    def fingerprint(self, chunk: int) -> np.ndarray:
        """Returns the data's fingerprint, of which each process computes that of its own chunks."""
        x64, of_one_row = jax.enable_x64.value, fingerprint(self.read([slice(0, 1)]), whole=True)
        shape = -(-self.total // chunk), *of_one_row.shape

        def term(batch: Batch) -> np.ndarray:
            found = np.zeros(shape)
            with jax.enable_x64(x64):
                found[batch[0].start // chunk] = fingerprint(self.read(batch), whole=True)
            return found

        batches = [[rows] for rows in self.chunks(chunk, self.total)]
        return self.sum(term, batches, np.zeros(shape)).reshape(-1, shape[-1])


def any_stored(data: PyTree) -> bool:
    return any(map(_is_stored, jax.tree.leaves(data)))


def _is_stored(leaf: Any) -> bool:
    return isinstance(leaf, Stored)


def _ready_to_slice(node: Any) -> Any:
    if _slicing.is_shared(node):
        return jax.device_put(node)
    return node if _is_stored(node) else np.asarray(node)
