"""The steps that `study` and `benchmark` share: place the work, plan the searches, and run them."""

import contextlib
import errno
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.runs._spreading import most_lanes
from sqnjax.runtime import _devices, _signals, _threads
from sqnjax.runtime._placement import Placement
from sqnjax.studies._trials import Aim, Record
from sqnjax.studies.running import _index
from sqnjax.studies.running._folder import Folder, InMemory
from sqnjax.studies.running._pairing import Pairing
from sqnjax.studies.running._progress import Progress
from sqnjax.studies.running._reuse import Reuse
from sqnjax.studies.running._scheduler import Scheduler, best_width
from sqnjax.studies.searching._rounds import SearchRounds
from sqnjax.studies.searching._tuning import Budget, Search

_WIDTH_TOLERANCE = 4  # A chunk that is this many times too narrow or too wide loses little time.


class Call(NamedTuple):
    """The checked arguments of a study: its metric, key, storage, devices and callback."""

    aim: Aim
    key_data: np.ndarray
    store: InMemory
    executor: Executor | None
    mesh: Mesh | None
    callback: Callable[[dict[str, Any]], Any] | None
    save_seconds: float = 60.0

    @contextlib.contextmanager
    def scheduler(
        self, pairings: list[Pairing], budget: Budget, shown: Progress
    ) -> Iterator[Scheduler]:
        """Yields a scheduler whose devices and chunk sizes suit these optimizers and tasks."""
        with Placement.chosen(self.mesh, [each.task.traced for each in pairings]) as placement:
            lanes = lanes_for(pairings, budget, placement, self.store)
            where = lanes, placement, self.executor, self.save_seconds
            yield Scheduler(
                self.store,
                self.aim,
                self.key_data,
                *where,
                report=shown.update,
                announce=shown.announce,
            )

    def searches(self, pairing: Pairing, budget: Budget, scheduler: Scheduler) -> list[Search]:
        """Returns the searches of one optimizer on one task: one for each length of run."""
        reuse = None
        if isinstance(self.store, Folder):
            replay = functools.partial(scheduler.replay, pairing)
            reuse = Reuse(pairing, self.store, self.key_data, replay)
        return [Search(pairing, length, budget, self.aim, reuse) for length in pairing.lengths]

    def run(
        self,
        searches: list[Search],
        scheduler: Scheduler,
        shown: Progress,
        *,
        deadline: float = math.inf,
        for_timing: Sequence[Search] = (),
    ) -> SearchRounds:
        """Tunes and confirms the searches. Those `for_timing` run too, but are not reported."""
        spaces = {each.pairing.optimizer.name: each.pairing.optimizer.space for each in searches}

        def finished(record: Record) -> None:
            shown.finish(record["length"])
            if self.callback and record["optimizer"] in spaces:
                setting = spaces[record["optimizer"]].from_labels(record["setting"])
                self.callback(self.aim.row(record, setting))

        scheduler.finished, rounds = finished, SearchRounds(searches, scheduler, shown)
        shown.expect([(each.most_runs, each.length) for each in (*searches, *for_timing)])
        with contextlib.ExitStack() as stack:
            if isinstance(self.store, Folder):
                stack.enter_context(_signals.termination_put_off(_interrupt))
            rounds.tune(deadline)
            rounds.confirm(for_timing)
        return rounds

    def keep(
        self, described: _index.CallRecord, machine: dict[str, Any], records: Sequence[Record] = ()
    ) -> None:
        """Saves the description of a finished call, with any trials that it took from elsewhere."""
        try:
            if records:
                self.store.add(list(records))
            self.store.describe(described, machine)
        except OSError as error:  # A finished study must open even from a folder that is read-only.
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise


@contextlib.contextmanager
def begun(progress: bool) -> Iterator[Progress]:
    """Yields the display of progress, with JAX set up for compiled trials."""
    with (
        jax.disable_jit(False),
        _devices.as_memory_error("Lower the task's batch_size."),
        Progress.shown(progress) as shown,
    ):
        yield shown


def _interrupt() -> None:
    raise KeyboardInterrupt


def lanes_for(
    pairings: list[Pairing], budget: Budget, placement: Placement, store: InMemory
) -> dict[str, int]:
    """Returns for each task how many runs to try side by side on each device."""
    in_lanes = (x for x in store.records.values() if "lanes" in x and not x["alone"])
    confirmed = (each for each in in_lanes if each["phase"] == "confirm")
    lanes, earlier = {}, {each["task"]: each["lanes"] / placement.size for each in confirmed}
    for name in dict.fromkeys(each.task.name for each in pairings):
        rivals = [each for each in pairings if each.task.name == name]
        most = min(most_lanes(each.programs[0].trainer) for each in rivals)
        rounds = max((budget.rounds(each.optimizer.space) for each in rivals), key=sum)
        workers = _threads.count_threads() if placement.takes_threads else placement.size
        best, old = best_width(rounds, most, workers), earlier.get(name, 0.0)
        # Seconds compare only between chunks of one width, so a folder's is kept if it is not bad.
        is_fine = old.is_integer() and best / _WIDTH_TOLERANCE <= old <= best * _WIDTH_TOLERANCE
        lanes[name] = int(old) if is_fine else best
    return lanes
