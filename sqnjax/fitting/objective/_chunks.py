"""Decides whether to pass over the rows in chunks, and how large the chunks are."""

import dataclasses

import numpy as np

from sqnjax.core import _trees
from sqnjax.data._rows import Rows
from sqnjax.fitting.objective import _inspection
from sqnjax.fitting.objective._in_memory import OnRows
from sqnjax.fitting.objective._on_disk import OnDisk
from sqnjax.runtime import _devices

_CHUNK_BYTES = 2**21  # A chunk of this size stays in the cache between the loss and its gradient.
_LEAST_CHUNK, _MOST_CHUNK = 256, 4096  # This many rows are enough to hide a loop's overhead.
_HEAVY_BYTES = 2**26  # If the loss makes a larger array, chunks are used to keep it out of memory.
_MUCH_WORK = 2**20  # With fewer rows × parameters, chunks are not worth the check that they add up.
# While the gradient is computed, this many arrays as large as the loss's largest are alive.
_LIVE_ARRAYS = 6
_MOST_JOINED = 16  # This many chunks on disk are enough to show a loss that is no mean.


def takes_batches(whole: OnRows, size: int) -> bool:
    """Returns whether there is data, and the loss can run on a batch of this size."""
    try:
        _largest_array(whole, size)
    except (TypeError, ValueError, IndexError, AssertionError):
        return False
    return whole.rows.own is not None


def choose_chunk(whole: OnRows, *, batched: bool, wanted: bool) -> int | None:
    """Returns the rows in a chunk, or `None` if chunks would gain nothing and are not `wanted`."""
    total, largest = whole.total, _largest_array(whole, whole.total)
    if isinstance(whole, OnDisk):
        chunk = whole.rows.chunk(largest)
        return chunk if takes_batches(whole, chunk) else None
    row_bytes = max(largest, _trees.nbytes(whole.rows.own)) / total
    most = min(_MOST_CHUNK, total // max(whole.rows.devices, 2))
    chunk = min(max(int(_CHUNK_BYTES / row_bytes), _LEAST_CHUNK), most)
    much_work = batched or total * whole.loss.layout.size >= _MUCH_WORK
    worthwhile = wanted or (much_work and total >= 2 * _MOST_CHUNK) or largest > _HEAVY_BYTES
    return chunk if worthwhile and chunk and takes_batches(whole, chunk) else None


def in_chunks(whole: OnRows, chunk: int | None, directions: int) -> OnRows:
    """Returns the objective, ready to multiply this many directions by its Hessian."""
    if isinstance(whole, OnDisk):
        whole = _checked_or_loaded(whole, chunk)
    batch = _inspection.shapes(whole.rows.own, chunk or whole.total)
    loss = _inspection.with_products(whole.loss, batch, directions)
    return dataclasses.replace(whole, loss=loss, chunk=chunk)


def _checked_or_loaded(whole: OnDisk, chunk: int | None) -> OnRows:
    """Returns the objective after checking its file. Without chunks, the whole file is loaded."""
    if chunk is not None:
        whole.rows.check_values(chunk)
        return whole
    require_memory(whole)
    whole.rows.check_values(whole.rows.most_rows)
    data = whole.rows.read([slice(0, whole.total)])
    return OnRows(whole.loss, whole.dtype, Rows.place(data, None))


def at_least(objective: OnRows, rows: int) -> OnRows:
    """Returns the objective with chunks of at least this many rows, as far as memory allows."""
    if objective.chunk is None:
        return objective
    own = objective.total // objective.rows.devices
    most = objective.rows.most_rows if isinstance(objective, OnDisk) else own
    chunk = max(objective.chunk, min(rows, most))
    return objective if chunk == objective.chunk else dataclasses.replace(objective, chunk=chunk)


def fits_in_memory(whole: OnRows, rows: int) -> bool:
    return _needed_bytes(whole, rows) <= _devices.memory_bytes() * whole.rows.devices


def require_memory(whole: OnRows) -> None:
    if not fits_in_memory(whole, whole.total):
        raise MemoryError(
            "The loss is not a mean over rows, so it must see them all at once, and that needs "
            f"about {_needed_bytes(whole, whole.total) / 2**30:,.0f} GiB. Write it as a mean "
            "over rows plus a penalty, with any weights normalized beforehand, or use fewer rows."
        )


def unsplit(split: OnRows) -> OnRows:
    """Returns the objective on all rows at once, or on the largest pieces that fit in memory."""
    assert split.chunk is not None
    if isinstance(split, OnDisk):
        joined = np.clip(split.rows.most_rows // split.chunk, 2, _MOST_JOINED)
        return dataclasses.replace(split, joined=int(joined))
    piece = split.total
    while piece >= 4 * split.chunk and not fits_in_memory(split, piece):
        piece //= 2
    chunk = None if piece == split.total else piece // split.rows.devices
    return dataclasses.replace(split, chunk=chunk)


def _largest_array(whole: OnRows, rows: int) -> int:
    return _inspection.inspect_value(whole.loss, _inspection.shapes(whole.rows.own, rows))[1]


def _needed_bytes(whole: OnRows, rows: int) -> int:
    unread = _trees.nbytes(whole.rows.own) if isinstance(whole, OnDisk) else 0
    return _LIVE_ARRAYS * _largest_array(whole, rows) + 4 * unread
