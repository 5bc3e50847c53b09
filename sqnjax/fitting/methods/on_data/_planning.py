"""One call of `minimize`: picks the method, the chunks and the budget."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._squares import MeanSquares
from sqnjax.curvature._hessian import MOST_MEASURED
from sqnjax.curvature._jacobian import FEW_PARAMETERS
from sqnjax.fitting import engine
from sqnjax.fitting.engine import Ending, Fit, Limits, Method, Starts, Watch
from sqnjax.fitting.methods._in_turn import InTurn
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._batched import BatchedMethod
from sqnjax.fitting.methods.on_data._dense import DenseMethod
from sqnjax.fitting.methods.on_data._gauss_newton import GaussNewtonOnData
from sqnjax.fitting.methods.on_data._marquardt import Marquardt
from sqnjax.fitting.objective import OnRows, _chunks
from sqnjax.runtime import _programs
from sqnjax.steps._round_settings import Rounds

_DEFAULT_EPOCHS, _DEFAULT_BATCHED_EPOCHS = 20_000, 2000  # far more than a fit that converges needs
_MOST_RECORDS = 10_000  # the history is rewritten at each step
_TRACED_RECORDS = 16  # so that thousands of small fits do not spend their time on histories
_AMPLE_ROWS = 4096  # for each parameter, with which every Hessian but the last is of a sample
_DENSE_STEPS = 20  # epochs that the dense method needs beside its Hessians
_BRIEF = 3  # epochs, of which checking that chunks add up would take most
_OVERRUN = 8  # epochs that a counter must hold beyond the budget, for a step that is dropped


def fit_on_data(
    whole: OnRows, starts: Starts, rounds: Rounds, max_epochs: Any, tolerance: Any, watch: Watch
) -> Fit:
    """Fits in chunks if that helps. If the chunks do not add up, fits again on all the rows."""
    total, size = whole.total, whole.loss.layout.size
    saved = watch.checkpoint.plan if watch.checkpoint else {}
    saved = saved if saved.get("rows") == total else {}  # it will be refused
    # A resumed fit keeps its method, even if its budget would now pick another.
    dense = saved.get("dense", rounds.is_default and _suits_dense(size, total, max_epochs))
    squares = saved.get("squares", False) if saved else rounds.is_default
    squares = squares and isinstance(whole.loss.function, MeanSquares)
    traced, sized = _programs.is_tracing(), rounds.for_rows(total)

    def attempt(chunk: int | None, batched: bool, spent: int) -> Fit:
        if chunk is None and whole.rows.own is not None and not traced:
            _chunks.require_memory(whole)
        if watch.checkpoint:
            settings = {"dense": dense, "batched": batched, "chunk": chunk, "rows": total}
            settings |= {"devices": whole.rows.devices, "settings": list(rounds)}
            settings |= {"squares": True} if squares else {}
            watch.checkpoint.plan = whole.loss.description() | settings
        budget = int(_epochs(total, max_epochs, batched) * total) - (total if chunk else 0)
        limits = Limits(np.int64(budget + spent), tolerance, is_default=True)
        if max_epochs is not None:
            limits = Limits(np.int64(budget), tolerance, False, min(int(max_epochs), _MOST_RECORDS))
        common = _chunks.in_chunks(whole, chunk, size if dense else 1), limits, np.int64(spent)
        method: OnData = DenseMethod(*common)
        if not dense:
            method = BatchedMethod(*common, sized if batched else sized.without_batches(total))
        return engine.solve(_with_residuals(method) if squares else method, starts, watch)

    batched = not dense and _chunks.takes_batches(whole, sized.batch_size)
    # Batches split the rows too. Chunks bring the check of that, unless the user asked for batches.
    unasked = batched and rounds.batch_size is None and sized.batch_size < total
    chunk = _chunks.choose_chunk(whole, batched=batched, wanted=unasked and not traced)
    brief = max_epochs is not None and max_epochs < _BRIEF and not whole.needs_python
    if brief and _chunks.fits_in_memory(whole, total):
        chunk = None
    if saved:
        chunk, batched = saved["chunk"], saved["batched"]
    fit = attempt(chunk, batched, 0)
    if traced or not (np.asarray(fit.history.metrics["ending"]) == Ending.NOT_A_MEAN).any():
        return fit
    spent = int(np.max(np.asarray(fit.sfo_calls)))
    if max_epochs is not None and spent + total > max_epochs * total:
        return fit
    return attempt(None, False, spent)


def _with_residuals(then: OnData) -> Method:
    """Gauss-Newton goes first, wherever it can."""
    objective, limits = then.objective, then.limits
    size = objective.loss.layout.size
    if not objective.loss.has_residuals:
        return then
    if size <= FEW_PARAMETERS and isinstance(then, DenseMethod):
        if _programs.is_tracing():  # where compiling the other would take ten times as long
            limits = limits._replace(records=min(limits.records, _TRACED_RECORDS))
            return Marquardt(objective, limits, then.spent, is_alone=True)
        return InTurn(objective, limits, Marquardt(objective, limits, then.spent, False), then)
    if size <= FEW_PARAMETERS or (passes := GaussNewtonOnData.passes_for(objective)) is None:
        return then
    return InTurn(objective, limits, GaussNewtonOnData(objective, limits, then.spent, passes), then)


def _suits_dense(parameters: int, rows: int, max_epochs: float | None) -> bool:
    """Whether the parameters are few, and the budget pays for the Hessians that they need."""
    hessians = 1.5 if rows >= _AMPLE_ROWS * parameters else 2
    needed = hessians * (parameters + 1) + _DENSE_STEPS
    return parameters <= MOST_MEASURED and _epochs(rows, max_epochs, batched=False) >= needed


def _epochs(rows: int, max_epochs: float | None, batched: bool) -> float:
    countable = np.iinfo(jnp.result_type(int)).max // rows - _OVERRUN
    if max_epochs is None:
        max_epochs = max(min(_DEFAULT_BATCHED_EPOCHS if batched else _DEFAULT_EPOCHS, countable), 1)
    if _checks.positive("max_epochs", max_epochs) < 1:
        raise ValueError(
            f"max_epochs is {max_epochs:g}, but the first loss takes one. Pass 1 or more."
        )
    if max_epochs > countable:
        raise ValueError(
            f"{max_epochs:g} epochs of {rows:,} rows are too many calls for 32-bit counters. "
            "Lower max_epochs, or set jax.config.update('jax_enable_x64', True)."
        )
    return max_epochs
