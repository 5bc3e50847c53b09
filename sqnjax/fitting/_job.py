"""One call of `minimize`: picks the method, and fits every start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import Array, choose
from sqnjax.core._records import History
from sqnjax.fitting import _engine, _rules, _splitting, _timer
from sqnjax.fitting._batched_method import BatchedMethod
from sqnjax.fitting._dense_method import DenseMethod
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._results import Fit, with_model
from sqnjax.fitting._rules import Rounds, Rules
from sqnjax.fitting._run import Run
from sqnjax.fitting._starts import Starts
from sqnjax.fitting._streaming import StreamedObjective
from sqnjax.fitting._watch import Watch
from sqnjax.runtime import _programs

_NEVER_VERIFIED = Ending.NOT_A_MEAN, Ending.INTERRUPTED


class Job(NamedTuple):
    objective: Objective
    rules: Rules
    rounds: Rounds | None  # for the dense method, `None`
    starts: Starts
    records: int
    spent: Array  # on an earlier attempt
    watch: Watch

    def fit(self, index: Array, xp: Any) -> Fit:
        objective, rules = self.objective, self.rules
        total, layout = objective.rows.total, objective.loss.layout
        x = layout.flatten(self.starts.params(index), xp)
        run = Run.at(objective.point(x, total), self.spent + total)
        if objective.chunk is not None:
            rules = rules._replace(max_sfo_calls=rules.max_sfo_calls - total)  # for the last check
            if xp is np and rules.affordable(run, total) > 0:
                run = _splitting.verify_start(objective, run)

        method: _engine.Method = DenseMethod(objective, rules)
        if self.rounds is not None:
            method = BatchedMethod(objective, rules, self.rounds, self.starts.key(index))

        def show(run: Run, history: History) -> Fit:
            fit = jax.device_put(self.watch.as_fit(run, history, objective))
            return with_model(fit, objective.loss.fixed)

        run, history = _engine.drive(method, run, self.records, self.watch, show)
        if objective.chunk is not None and xp is jnp:
            run = self._verified(run, xp)
        elif objective.chunk is not None and run.ending not in _NEVER_VERIFIED:
            unverified, run = run, run._replace(ending=np.int32(Ending.INTERRUPTED))
            with _timer.until_interrupted(self.watch.timer_id):
                run = self._verified(unverified, xp)
        return self.watch.as_fit(run, history, objective)

    def _verified(self, run: Run, xp: Any) -> Run:
        """A fit in chunks that cannot pay for the check of them claims nothing."""
        paid = self.rules.affordable(run, self.objective.rows.total) > 0
        unchecked = run._replace(ending=xp.int32(Ending.BUDGET))
        if xp is np and not paid:
            return unchecked
        return choose(paid, _splitting.verify_end(self.objective, run), unchecked)


def solve(
    whole: Objective,
    starts: Starts,
    rounds: Rounds,
    max_epochs: float | None,
    tolerance: Any,
    watch: Watch,
) -> Fit:
    """Fits in chunks if that helps. If the chunks do not add up, fits again on all the rows."""
    total, size = whole.rows.total, whole.loss.layout.size
    saved = watch.checkpoint.plan if watch.checkpoint else {}
    saved = saved if saved.get("rows") == total else {}  # it will be refused
    # A resumed fit keeps its method, even if its budget would now pick another.
    dense = saved.get("dense", rounds.is_default and _rules.suits_dense(size, total, max_epochs))
    on_disk = isinstance(whole, StreamedObjective)
    traced, sized = _programs.is_tracing(), rounds.for_rows(total)

    def attempt(chunk: int | None, batched: bool, spent: Any) -> Fit:
        if chunk is None and whole.rows.own is not None and not traced:
            _splitting.require_memory(whole)
        if watch.checkpoint:
            settings = {"dense": dense, "batched": batched, "chunk": chunk, "rows": total}
            settings |= {"devices": whole.rows.devices, "settings": list(rounds)}
            watch.checkpoint.plan = whole.loss.description() | settings
        budget = _rules.count_sfo_calls(total, max_epochs, batched=batched)
        job = Job(
            objective=_splitting.in_chunks(whole, chunk, directions=size if dense else 1),
            rules=Rules(np.int64(budget + (spent if max_epochs is None else 0)), tolerance),
            rounds=None if dense else sized if batched else sized.without_batches(total),
            starts=starts,
            records=_rules.count_records(max_epochs),
            spent=np.int64(spent),
            watch=watch,
        )
        return _engine.fit_every_start(job, needs_python=on_disk)

    batched = not dense and _splitting.takes_batches(whole, sized.batch_size)
    # Batches split the rows too. Chunks bring the check of that, unless the user asked for batches.
    unasked = batched and rounds.batch_size is None and sized.batch_size < total
    chunk = _splitting.choose_chunk(whole, batched=batched, wanted=unasked and not traced)
    brief = max_epochs is not None and max_epochs < 3 and not on_disk
    if brief and _splitting.fits_in_memory(whole, total):
        chunk = None  # the check would take most of the budget
    if saved:
        chunk, batched = saved["chunk"], saved["batched"]
    fit = attempt(chunk, batched, 0)
    if traced or not (np.asarray(fit.history.metrics["ending"]) == Ending.NOT_A_MEAN).any():
        return fit
    spent = int(np.max(np.asarray(fit.sfo_calls)))
    if max_epochs is not None and spent + total > max_epochs * total:
        return fit
    return attempt(None, False, spent)
