"""Chooses the method, the chunks and the budget for one call of `minimize`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._squares import MeanSquares
from sqnjax.curvature._hessian import MOST_MEASURED
from sqnjax.curvature._jacobian import FEW_PARAMETERS
from sqnjax.fitting import engine
from sqnjax.fitting.engine import Ending, Fit, Limits, Method, Starts, Watch
from sqnjax.fitting.methods._in_turn import InTurn
from sqnjax.fitting.methods.on_data import _costs
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._batched import BatchedMethod
from sqnjax.fitting.methods.on_data._dense import DenseMethod
from sqnjax.fitting.methods.on_data._full_batch import FullBatchMethod
from sqnjax.fitting.methods.on_data._gauss_newton import GaussNewtonOnData
from sqnjax.fitting.methods.on_data._marquardt import Marquardt
from sqnjax.fitting.objective import OnRows, _chunks
from sqnjax.runtime import _unstable
from sqnjax.steps._round_settings import Rounds

# These budgets are far more than a fit that converges needs.
_DEFAULT_EPOCHS, _DEFAULT_BATCHED_EPOCHS = 20_000, 2000
# Cheap steps get more epochs, up to about a minute's operations.
_DEFAULT_WORK, _MOST_DEFAULT_EPOCHS = 1e11, 200_000
_MOST_RECORDS = 10_000  # The whole history is rewritten at each step, so its length is limited.
# Under `jit` the history is short, so that thousands of small fits spend little time on it.
_TRACED_RECORDS = 16
# With this many rows for each parameter, every Hessian but the last is of a sample.
_AMPLE_ROWS = 4096
_DENSE_STEPS = 20  # The dense method needs this many epochs beside those for its Hessians.
_BRIEF = 3  # With fewer epochs than this, checking that chunks add up would take most of them.
# A counter must hold this many epochs beyond the budget, for a step that is then dropped.
_OVERRUN = 8


class FitPlan(NamedTuple):
    """The choice of method for a fit. A resumed fit keeps its plan, whatever its budget is now."""

    dense: bool
    batched: bool  # This says whether the steps use batches.
    chunk: int | None
    squares: bool = False  # This says whether Gauss-Newton goes first.
    pairs: int = 0  # This is the memory of L-BFGS on all the rows, or 0 if that is not used.
    first_passes: int = 0  # L-BFGS may take this many passes before the dense method.

    def described(self) -> dict[str, Any]:
        """Returns the fields that are not at their defaults, which older saved fits lack."""
        defaults = self._field_defaults
        return {name: x for name, x in self._asdict().items() if name not in defaults or x}


def fit_on_data(
    whole: OnRows, starts: Starts, rounds: Rounds, max_epochs: Any, tolerance: Any, watch: Watch
) -> Fit:
    """Fits in chunks if that helps. If the chunks do not add up, fits again on all the rows."""
    total, traced = whole.total, _unstable.is_tracing()

    def attempt(plan: FitPlan, spent: int) -> Fit:
        if plan.chunk is None and whole.rows.own is not None and not traced:
            _chunks.require_memory(whole)
        if watch.checkpoint:
            settings = {"rows": total, "devices": whole.rows.devices, "settings": list(rounds)}
            watch.checkpoint.plan = whole.loss.description() | plan.described() | settings
        epochs = _checked_epochs(total, max_epochs, _default_epochs(whole, plan))
        budget = int(epochs * total) - (total if plan.chunk else 0)
        limits = Limits(np.int64(budget + spent), tolerance, is_default=True)
        if max_epochs is not None:
            limits = Limits(np.int64(budget), tolerance, False, min(int(max_epochs), _MOST_RECORDS))
        return engine.solve(_method(plan, whole, rounds, limits, spent), starts, watch)

    saved = watch.checkpoint.plan if watch.checkpoint else {}
    if saved.get("rows") == total:  # A saved fit with other rows will be refused.
        plan = FitPlan(**{name: saved[name] for name in FitPlan._fields if name in saved})
    else:
        plan = _choose_plan(whole, rounds, max_epochs)
    fit = attempt(plan, 0)
    if traced or not (np.asarray(fit.history.metrics["ending"]) == Ending.NOT_A_MEAN).any():
        return fit
    spent = int(np.max(np.asarray(fit.sfo_calls)))
    if max_epochs is not None and spent + total > max_epochs * total:
        return fit
    pairs = _costs.memory_size(whole) if rounds.is_default and not plan.dense else 0
    return attempt(plan._replace(batched=False, chunk=None, pairs=pairs), spent)


def _choose_plan(whole: OnRows, rounds: Rounds, max_epochs: Any) -> FitPlan:
    total, is_default, sized = whole.total, rounds.is_default, rounds.for_rows(whole.total)
    spare = _checked_epochs(total, max_epochs, _DEFAULT_EPOCHS) - _dense_epochs(whole)
    dense = is_default and whole.loss.layout.size <= MOST_MEASURED and spare >= 0
    squares = is_default and isinstance(whole.loss.function, MeanSquares)
    batched = not dense and _chunks.takes_batches(whole, sized.batch_size)
    batched = batched and (not is_default or _costs.batches_pay(whole, sized))
    first_passes = _costs.passes_before_dense(whole) if dense and not squares else 0
    if first_passes and max_epochs is not None:
        first_passes = min(first_passes, int(spare / 2))
    full_batch = first_passes or (is_default and not dense and not batched)

    # Batches, like chunks, need the loss to be a mean. Using chunks brings the check of that, which
    # is skipped if the user asked for batches.
    unasked = batched and rounds.batch_size is None and sized.batch_size < total
    wanted = unasked and not _unstable.is_tracing()
    chunk = _chunks.choose_chunk(whole, batched=batched, wanted=wanted)
    chunk = _costs.chunk_for_steps(whole, chunk) if full_batch else chunk
    brief = max_epochs is not None and max_epochs < _BRIEF and not whole.needs_python
    chunk = None if brief and _chunks.fits_in_memory(whole, total) else chunk
    pairs = _costs.memory_size(whole) if full_batch else 0
    return FitPlan(dense, batched, chunk, squares, pairs, first_passes)


def _method(plan: FitPlan, whole: OnRows, rounds: Rounds, limits: Limits, spent: int) -> Method:
    objective = _chunks.in_chunks(whole, plan.chunk, whole.loss.layout.size if plan.dense else 1)
    common, sized = (objective, limits, np.int64(spent)), rounds.for_rows(whole.total)
    if plan.first_passes:
        first = FullBatchMethod(*common, plan.pairs, np.int64(plan.first_passes))
        return InTurn(objective, limits, first, DenseMethod(*common))
    method: OnData
    if plan.dense:
        method = DenseMethod(*common)
    elif plan.pairs:
        method = FullBatchMethod(*common, plan.pairs)
    else:
        method = BatchedMethod(
            *common, sized if plan.batched else sized.without_batches(whole.total)
        )
    return _with_residuals(method) if plan.squares else method


def _with_residuals(then: OnData) -> Method:
    """Returns the method with a Gauss-Newton method before it, wherever one can be used."""
    objective, limits = then.objective, then.limits
    size = objective.loss.layout.size
    if not objective.loss.has_residuals:
        return then
    if size <= FEW_PARAMETERS and isinstance(then, DenseMethod):
        if _unstable.is_tracing():  # The dense method would take ten times as long to compile.
            limits = limits._replace(records=min(limits.records, _TRACED_RECORDS))
            return Marquardt(objective, limits, then.spent, is_alone=True)
        return InTurn(objective, limits, Marquardt(objective, limits, then.spent, False), then)
    if size <= FEW_PARAMETERS or (passes := GaussNewtonOnData.passes_for(objective)) is None:
        return then
    return InTurn(objective, limits, GaussNewtonOnData(objective, limits, then.spent, passes), then)


def _dense_epochs(whole: OnRows) -> float:
    """Returns the fewest passes over the data that BFGS from a measured Hessian needs."""
    size = whole.loss.layout.size
    return (1.5 if whole.total >= _AMPLE_ROWS * size else 2) * (size + 1) + _DENSE_STEPS


def _default_epochs(whole: OnRows, plan: FitPlan) -> int:
    if not plan.pairs:
        return _DEFAULT_BATCHED_EPOCHS if plan.batched else _DEFAULT_EPOCHS
    affordable = int(_DEFAULT_WORK / _costs.of_a_step(whole))
    return min(max(affordable, _DEFAULT_EPOCHS), _MOST_DEFAULT_EPOCHS)


def _checked_epochs(rows: int, max_epochs: float | None, default: int) -> float:
    countable = np.iinfo(jnp.result_type(int)).max // rows - _OVERRUN
    if max_epochs is None:
        max_epochs = max(min(default, countable), 1)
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
