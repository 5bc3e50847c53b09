"""Whether to pass over the rows in chunks, and the check that doing so changed nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sqnjax.core import _trees
from sqnjax.core._arrays import choose, divide, namespace, norm
from sqnjax.core._types import Loss
from sqnjax.fitting import _inspection
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._flat_loss import FlatLoss
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._point import Point
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._run import Run
from sqnjax.fitting._stopping import resolution
from sqnjax.fitting._streaming import StoredRows, StreamedObjective
from sqnjax.runtime import _devices, _programs

_CHUNK_BYTES, _HEAVY_BYTES = 2**21, 2**26
_LEAST_CHUNK, _MOST_CHUNK = 256, 4096
_MUCH_WORK = 2**20  # rows times parameters
_LIVE_ARRAYS = 6  # as large as the loss's largest, while its gradient is computed


def whole_objective(given: FlatLoss, rows: Rows | StoredRows) -> Objective:
    def build(prepare: Callable[[Loss], Loss]) -> Objective:
        loss = given._replace(function=prepare(given.function))
        dtype = _inspection.inspect_value(loss, _inspection.shapes(rows.own, rows.total))[0]
        if loss.has_aux:
            _inspection.check_aux(loss, rows.own, rows.total, averaged=isinstance(rows, StoredRows))
        kind: Any = Objective if isinstance(rows, Rows) else StreamedObjective
        return kind(loss, rows, None, loss.layout.coarsest_with(dtype))

    return _programs.with_numbers_traced(build)


def takes_batches(whole: Objective, size: int) -> bool:
    """False if there is no data, or the loss needs every row to so much as run."""
    try:
        _largest_array(whole, size)
    except (TypeError, ValueError, IndexError, AssertionError):
        return False
    return whole.rows.own is not None


def choose_chunk(whole: Objective, *, batched: bool, wanted: bool) -> int | None:
    """The rows in a chunk, or `None` where splitting would gain nothing and is not `wanted`."""
    total, largest = whole.rows.total, _largest_array(whole, whole.rows.total)
    if isinstance(whole, StreamedObjective):
        chunk = whole.rows.chunk(largest)
        return chunk if takes_batches(whole, chunk) else None
    row_bytes = max(largest, _trees.nbytes(whole.rows.own)) / total
    most = min(_MOST_CHUNK, total // max(whole.rows.devices, 2))
    chunk = min(max(int(_CHUNK_BYTES / row_bytes), _LEAST_CHUNK), most)
    much_work = total >= 2 * _MOST_CHUNK and (
        batched or total * whole.loss.layout.size >= _MUCH_WORK
    )
    worthwhile = wanted or much_work or largest > _HEAVY_BYTES
    return chunk if worthwhile and chunk and takes_batches(whole, chunk) else None


def in_chunks(whole: Objective, chunk: int | None, directions: int) -> Objective:
    """The objective, ready to multiply this many directions by its Hessian."""
    if isinstance(whole, StreamedObjective):
        whole = _checked_or_loaded(whole, chunk)
    batch = _inspection.shapes(whole.rows.own, chunk or whole.rows.total)
    loss = _inspection.with_products(whole.loss, batch, directions)
    return dataclasses.replace(whole, loss=loss, chunk=chunk)


def _checked_or_loaded(whole: StreamedObjective, chunk: int | None) -> Objective:
    """Only a loss that must see every row at once gets the file loaded, if it fits."""
    if chunk is not None:
        whole.rows.check_values(chunk)
        return whole
    require_memory(whole)
    whole.rows.check_values(whole.rows.most_rows)
    data = whole.rows.read([slice(0, whole.rows.total)])
    return Objective(whole.loss, Rows.place(data, None), None, whole.dtype)


def fits_in_memory(whole: Objective, rows: int) -> bool:
    return _needed_bytes(whole, rows) <= _devices.memory_bytes() * whole.rows.devices


def require_memory(whole: Objective) -> None:
    if not fits_in_memory(whole, whole.rows.total):
        raise MemoryError(
            "The loss is not a mean over rows, so it must see them all at once, and that needs "
            f"about {_needed_bytes(whole, whole.rows.total) / 2**30:,.0f} GiB. Write it as a mean "
            "over rows plus a penalty, with any weights normalized beforehand, or use fewer rows."
        )


def verify_start(split: Objective, run: Run) -> Run:
    """Ends the run if the chunks do not add up to the loss. It saves fitting the wrong one."""
    value = unsplit(split).value(run.point.x).astype(run.point.x.dtype)
    return _compare(split, run, run.point._replace(value=value))


def verify_end(split: Objective, run: Run) -> Run:
    """Overrules the ending if the chunks do not add up to the loss and its gradient."""
    return _compare(split, run, unsplit(split).point(run.point.x, split.rows.total))


def unsplit(split: Objective) -> Objective:
    """Where all the rows would not fit in memory, the largest pieces that do stand in for them."""
    assert split.chunk is not None
    if isinstance(split, StreamedObjective):
        return dataclasses.replace(
            split, joined=int(np.clip(split.rows.most_rows // split.chunk, 2, 16))
        )
    piece = split.rows.total
    while piece >= 4 * split.chunk and not fits_in_memory(split, piece):
        piece //= 2
    chunk = None if piece == split.rows.total else piece // split.rows.devices
    return dataclasses.replace(split, chunk=chunk)


def _compare(split: Objective, run: Run, whole: Point) -> Run:
    xp, total, eps = namespace(whole.x), split.rows.total, split.eps
    summation = (32 + total**0.5 / 8) * eps * (abs(whole.value) + eps * abs(run.first.value))
    allowed = 2 * resolution(split, run, run.point).round_off + summation
    error = whole.gradient - run.point.gradient
    noticeable = norm(run.point.gradient) + eps**0.75 * norm(run.first.gradient)
    agree = (
        (abs(whole.value - run.point.value) <= allowed)
        & (error @ divide(error, abs(run.diagonal)) <= allowed)
        & ((run.ending != Ending.TOLERANCE) | (norm(error) <= noticeable))
    )
    neither_finite = ~xp.isfinite(whole.value + whole.gradient.sum()) & (
        run.ending == Ending.NOT_FINITE
    )
    wrong = run._replace(point=whole, ending=xp.int32(Ending.NOT_A_MEAN))
    return choose(agree | neither_finite, run, wrong).spend(total)


def _largest_array(whole: Objective, rows: int) -> int:
    return _inspection.inspect_value(whole.loss, _inspection.shapes(whole.rows.own, rows))[1]


def _needed_bytes(whole: Objective, rows: int) -> int:
    unread = _trees.nbytes(whole.rows.own) if isinstance(whole, StreamedObjective) else 0
    return _LIVE_ARRAYS * _largest_array(whole, rows) + 4 * unread
