"""The objective of data on disk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sqnjax.core._arrays import Array
from sqnjax.core._types import PyTree
from sqnjax.data import _metrics
from sqnjax.data._stored_rows import Batch, StoredRows
from sqnjax.fitting.objective import _inspection
from sqnjax.fitting.objective._flat_loss import FlatLoss
from sqnjax.fitting.objective._in_memory import Batches, OnRows
from sqnjax.runtime import _programs


@dataclasses.dataclass(frozen=True)
class OnDisk(OnRows):
    rows: StoredRows  # type: ignore[assignment]
    chunk: int = 0  # This is 0 until a size is chosen.
    # A batch joins this many distant chunks. More than one serves to check that the loss is a mean.
    joined: int = 1

    needs_python = True

    def mean(self, function: Callable[..., PyTree], size: Array, *inputs: Array) -> Any:
        inputs = tuple(np.asarray(each, self.loss.layout.dtype) for each in inputs)
        batches = self._batches(int(size))
        programs = {n: self._program(function, inputs, n) for n in set(map(_count, batches))}

        def term(batch: Batch) -> PyTree:
            found = programs[_count(batch)](self.loss, *inputs, self.rows.read(batch))
            return jax.tree.map(lambda x: np.asarray(x, np.float64) * (_count(batch) / size), found)

        shapes = self._shapes(function, inputs, self.chunk)
        total = self.rows.sum(term, batches, jax.tree.map(lambda x: np.zeros(x.shape), shapes))
        return jax.tree.map(lambda x, like: x.astype(like.dtype), total, shapes)

    def aux(self, x: Array) -> PyTree:
        x, firsts = np.asarray(x, self.loss.layout.dtype), range(0, self.total, self.chunk)

        def on(batch: Batch) -> PyTree:
            return jax.device_get(_programs.call(FlatLoss.aux, self.loss, x, self.rows.read(batch)))

        chunks = [slice(first, min(first + self.chunk, self.total)) for first in firsts]
        return _metrics.combined(on, chunks)

    def large_batch(self) -> PyTree:
        return self.rows.for_round(0, chunk=self.rows.most_rows).own

    def fingerprint(self) -> np.ndarray:
        return self.rows.fingerprint(self.chunk)

    def batches(self, round_number: Array) -> Batches:
        return Batches(self.loss, self.rows.for_round(round_number, chunk=self.chunk))

    def _batches(self, size: int) -> list[Batch]:
        chunks = self.rows.chunks(self.chunk, size)
        count = (len(chunks) - 1) // self.joined  # The last chunk may be short, so it goes alone.
        joined = [chunks[first : count * self.joined : count] for first in range(count)]
        return [*joined, *([rows] for rows in chunks[max(count, 0) * self.joined :])]

    def _shapes(self, function: Callable[..., PyTree], inputs: tuple, rows: Any) -> PyTree:
        batch = _inspection.shapes(self.rows.own, rows)
        return _programs.trace(function, self.loss, *inputs, batch).out_info

    def _program(self, function: Callable[..., PyTree], inputs: tuple, rows: int) -> Any:
        batch = _inspection.shapes(self.rows.own, rows)
        return _programs.compile_now(function, self.loss, *inputs, batch)


def _count(batch: Batch) -> int:
    return sum(rows.stop - rows.start for rows in batch)
