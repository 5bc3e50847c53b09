"""`study`: checks everything first, then tunes and confirms every optimizer on every task."""

import contextlib
import errno
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.runs._spreading import most_lanes
from sqnjax.runs._task import Task
from sqnjax.runtime import _devices, _signals, _threads
from sqnjax.runtime._placement import Placement
from sqnjax.storage._provenance import describe_machine, revision
from sqnjax.studies._arguments import checked_budget, checked_pairings, checked_workers
from sqnjax.studies._folder import Folder, InMemory
from sqnjax.studies._optimizers import read_optimizers
from sqnjax.studies._pairing import Pairing
from sqnjax.studies._progress import Progress
from sqnjax.studies._results import Study, gathered
from sqnjax.studies._reuse import Reuse
from sqnjax.studies._scheduler import Scheduler, Wanted, best_width
from sqnjax.studies._trials import Aim, Record
from sqnjax.studies._tuning import Budget, Search


def study(
    tasks: Mapping[str, Task] | Task,
    optimizers: Mapping[str, Any],
    *,
    metric: str,
    key: jax.Array,
    trials: int = 16,
    tuning_seeds: int = 2,
    seeds: int = 10,
    maximize: bool = False,
    lengths: Sequence[float] = (),
    folder: Any = None,
    save_seconds: float = 60.0,
    time_alone: bool = False,
    executor: Executor | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    progress: bool = True,
) -> Study:
    """Tunes each optimizer on each task, and confirms its best setting on fresh seeds.

    A run that diverges, or whose metric is not finite, counts as the worst result.

    Args:
        tasks: Each [`Task`][sqnjax.Task] by name, or a single one.
        optimizers: By name, a transformation, or a factory with its space. A space gives each
            argument a [`LogRange`][sqnjax.LogRange], a [`Range`][sqnjax.Range] or a list. A
            factory's argument named `steps` gets the length of the run.
        metric: The name of the one to tune and report, among those that `evaluate` returns.
        key: A JAX random key. The runs that confirm are those of `train` with this key.
        trials: The settings that each optimizer tries, or all of them if its space has fewer.
        tuning_seeds: The runs at each of those settings.
        seeds: The runs that confirm the best one. All optimizers share them.
        maximize: Whether a higher metric is better.
        lengths: Shorter runs, each tuned anew, by which speed-ups are then measured. An int is a
            number of steps, and a float a share of the task's.
        folder: Where to keep the trials. The same call then runs only those that are missing.
        save_seconds: How often a run that is under way is saved there.
        time_alone: Confirm one run at a time, with rivals taking turns, for seconds that are fit
            to publish. Otherwise a run's seconds are its share of a batch's.
        executor: Any `concurrent.futures.Executor` to run the trials, such as a Dask client's.
        mesh: The devices of this process to spread the lanes over.
        callback: Gets each trial that this call finishes, as a row of `Study.trials`.
        progress: Show how far it is, and the time left.

    Returns:
        The [`Study`][sqnjax.Study].

    Examples:
        >>> key = jax.random.key(0)
        >>> problem = sqnjax.problems.noisy_quadratic(key, 20, spectrum=(0.1, 1))
        >>> evaluate = lambda x: {"norm": problem.gradient_norm(x)}
        >>> task = sqnjax.Task.of(problem, evaluate=evaluate, steps=100)
        >>> sgd = optax.sgd, {"learning_rate": [0.01, 0.3, 100.0]}
        >>> sqnjax.study(task, {"sgd": sgd}, metric="norm", key=key).table[0]["setting"]
        {'learning_rate': 0.3}
    """
    aim = Aim(metric, _checks.flag("maximize", maximize))
    budget = checked_budget(trials, tuning_seeds, seeds, time_alone)
    save_seconds = _checks.positive("save_seconds", save_seconds, or_zero=True)
    mesh = checked_workers(executor, mesh, callback)
    key_data = np.asarray(jax.random.key_data(_checks.key_for_lanes(key)))
    store = InMemory() if folder is None else Folder(folder, aim._asdict())
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.disable_jit(False))
        stack.enter_context(_devices.as_memory_error("Lower the task's batch_size."))
        pairings = checked_pairings(tasks, read_optimizers(optimizers), metric, lengths)
        placement = stack.enter_context(Placement.chosen(mesh, [x.task.traced for x in pairings]))
        lanes = _lanes(pairings, budget, placement)
        scheduler = Scheduler(store, aim, key_data, lanes, placement, executor, save_seconds)
        searches: list[Search] = []
        for each in pairings:
            replay = functools.partial(scheduler.replay, each)
            reuse = Reuse(each, store, key_data, replay) if isinstance(store, Folder) else None
            searches += [Search(each, length, budget, reuse) for length in each.lengths]
        if isinstance(store, Folder):
            stack.enter_context(_signals.termination_put_off(_interrupt))
        shown = stack.enter_context(Progress.shown(progress, searches))
        spaces = {each.optimizer.name: each.optimizer.space for each in pairings}

        def finished(record: Record) -> None:
            shown.finish(record["length"])
            if callback:
                setting = spaces[record["optimizer"]].from_labels(record["setting"])
                callback(aim.row(record, setting))

        scheduler.finished, scheduler.report = finished, shown.update
        return _tuned_and_confirmed(searches, scheduler, shown)


def _tuned_and_confirmed(searches: list[Search], scheduler: Scheduler, shown: Progress) -> Study:
    """All searches take each round together, so that a cluster has many chunks to share."""
    store, aim = scheduler.store, scheduler.aim
    machine = describe_machine() | {"code": {"revision": revision(Path.cwd())}}

    def call() -> dict[str, Any]:
        return {"aim": aim._asdict(), "searches": [each.described() for each in searches]}

    def complete(wanted: list[Wanted]) -> None:
        # What cannot fit is refused before any file is made, even if it needs no tuning.
        untuned = [x for each in searches if each.best is not None for x in each.confirming()]
        scheduler.prepare(wanted + untuned)
        shown.skip([each.id.length for each in wanted if each.id in store.records])
        if any(each.id not in store.records for each in wanted):
            store.describe(call(), machine)
            scheduler.complete(wanted)

    rounds = (each.tuning_rounds(aim, store.records) for each in searches)
    for together in itertools.zip_longest(*rounds, fillvalue=[]):
        complete([trial for each in together for trial in each])
    complete([trial for each in searches for trial in each.confirming()])
    try:
        store.describe(last := call(), machine)
    except OSError as error:  # a finished study opens from a folder that cannot be written to
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
    settings = [each.settings for each in searches]
    return gathered(last | {"machines": [machine]}, store.records, settings)


def _interrupt() -> None:
    raise KeyboardInterrupt


def _lanes(pairings: list[Pairing], budget: Budget, placement: Placement) -> dict[str, int]:
    """Returns for each task the lanes to try first, on each device."""
    lanes = {}
    for name, group in itertools.groupby(pairings, lambda each: each.task.name):
        rivals = list(group)
        most = min(most_lanes(each.programs[0].trainer) for each in rivals)
        rounds = max((budget.rounds(each.optimizer.space) for each in rivals), key=sum)
        workers = _threads.count_threads() if placement.takes_threads else placement.size
        lanes[name] = best_width(rounds, most, workers)
    return lanes
