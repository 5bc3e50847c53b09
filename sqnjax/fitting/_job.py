"""One call of `minimize`: picks the method, and fits every start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax import _programs, _progress, _threads
from sqnjax._arrays import Array, choose
from sqnjax._control import max_over_lanes
from sqnjax.fitting import _engine, _rules, _splitting
from sqnjax.fitting._batched_method import BatchedMethod
from sqnjax.fitting._dense_method import DenseMethod
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._engine import Run, State
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._results import Fit
from sqnjax.fitting._rules import Rounds, Rules
from sqnjax.fitting._starts import Starts


class Job(NamedTuple):
    objective: Objective
    rules: Rules
    rounds: Rounds | None  # for the dense method, `None`
    starts: Starts
    records: int
    spent: Array  # on an earlier attempt
    budget_ending: Ending
    ticket: Any  # of the progress bar


def solve(
    whole: Objective,
    starts: Starts,
    rounds: Rounds,
    max_epochs: float | None,
    tolerance: Any,
    ticket: Any,
) -> Fit:
    """Fits in chunks if that helps. If the chunks do not add up, fits again on all the rows."""
    total, size = whole.rows.total, whole.loss.layout.size
    dense = rounds.is_default and _rules.suits_dense(size, total, max_epochs)
    traced, sized = _programs.is_tracing(), rounds.for_rows(total)

    def attempt(chunk: int | None, batched: bool, spent: Any) -> Fit:
        if chunk is None and not traced:
            _splitting.require_memory(whole)
        budget = _rules.count_sfo_calls(total, max_epochs, batched=batched)
        job = Job(
            objective=_splitting.in_chunks(whole, chunk, directions=size if dense else 1),
            rules=Rules(np.int64(budget + (spent if max_epochs is None else 0)), tolerance),
            rounds=None if dense else sized if batched else sized.without_batches(total),
            starts=starts,
            records=_rules.count_records(max_epochs),
            spent=np.int64(spent),
            budget_ending=Ending.DEFAULT_BUDGET if max_epochs is None else Ending.BUDGET,
            ticket=ticket,
        )
        if traced or starts.number is not None:
            return _programs.call(_fit_all, job)
        with _threads.single_threaded_blas(), np.errstate(all="ignore"):
            return jax.device_put(_fit_one(job, 0, np))

    batched = not dense and _splitting.takes_batches(whole, sized.batch_size)
    # Batches split the rows too. Chunks bring the check of that, unless the user asked for batches.
    unasked = batched and rounds.batch_size is None and sized.batch_size < total
    chunk = _splitting.choose_chunk(whole, batched=batched, wanted=unasked and not traced)
    if max_epochs is not None and max_epochs < 3 and _splitting.fits_in_memory(whole, total):
        chunk = None  # the check would take most of the budget
    fit = attempt(chunk, batched, 0)
    if traced or not (np.asarray(fit.history.metrics["ending"]) == Ending.NOT_A_MEAN).any():
        return fit
    spent = int(np.max(np.asarray(fit.sfo_calls)))
    if max_epochs is not None and spent + total > max_epochs * total:
        return fit
    return attempt(None, False, spent)


def _fit_all(job: Job) -> Fit:
    return job.starts.map(lambda index: _fit_one(job, index, jnp))


def _fit_one(job: Job, index: Array, xp: Any) -> Fit:
    objective, rules = job.objective, job.rules
    total, layout = objective.rows.total, objective.loss.layout
    x = layout.flatten(job.starts.params(index), xp)
    run = Run.at(objective.point(x, total), job.spent + total)
    split = objective.chunk is not None
    if split:
        rules = rules._replace(max_sfo_calls=rules.max_sfo_calls - total)  # for the last check
        if xp is np and rules.affordable(run, total) > 0:
            run = _splitting.verify_start(objective, run)

    def report(before: State, after: State) -> None:
        if job.ticket is not None:
            share = (after.run.sfo_calls - before.run.sfo_calls) / rules.max_sfo_calls
            _progress.advance(job.ticket, share if xp is np else max_over_lanes(share))

    method: _engine.Method = DenseMethod(objective, rules)
    if job.rounds is not None:
        method = BatchedMethod(objective, rules, job.rounds, job.starts.key(index))
    run, _, history = _engine.drive(method, run, job.records, report)
    if split:
        checks = (run.ending != Ending.NOT_A_MEAN) & (rules.affordable(run, total) >= 0)
        unchecked = run._replace(ending=xp.int32(Ending.BUDGET))
        run = choose(rules.affordable(run, total) >= 0, run, unchecked)
        if xp is jnp or checks:
            run = choose(checks, _splitting.verify_end(objective, run), run)
    ending = xp.where(run.ending == Ending.BUDGET, job.budget_ending, run.ending)
    return _engine.as_fit(run._replace(ending=xp.int32(ending)), history, layout)
