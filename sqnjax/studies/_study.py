"""`study`: checks everything first, then tunes and confirms every optimizer on every task."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.runs._spreading import most_lanes
from sqnjax.runs._task import Task
from sqnjax.runtime import _signals, _threads
from sqnjax.studies._arguments import checked_budget, checked_pairings, checked_workers
from sqnjax.studies._folder import Folder, InMemory
from sqnjax.studies._index import Index
from sqnjax.studies._optimizers import read_optimizers
from sqnjax.studies._pairing import Pairing
from sqnjax.studies._progress import Progress
from sqnjax.studies._results import Study, gathered
from sqnjax.studies._scheduler import Scheduler, Wanted, best_width
from sqnjax.studies._trials import Aim, Record
from sqnjax.studies._tuning import Budget, Search
from sqnjax.studies._versions import Versions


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
    aim, budget = (
        Aim(metric, _checks.flag("maximize", maximize)),
        checked_budget(trials, tuning_seeds, seeds, time_alone),
    )
    save_seconds = _checks.positive("save_seconds", save_seconds, or_zero=True)
    mesh = checked_workers(executor, mesh, callback)
    key_data = np.asarray(jax.random.key_data(_checks.key_for_lanes(key)))
    store = InMemory() if folder is None else Folder(folder)
    pairings = checked_pairings(tasks, read_optimizers(optimizers), metric, lengths)
    widths = _widths(pairings, budget, mesh)

    def compiled(pairing: Pairing, program: Any) -> Any:
        return program.compiled(widths[pairing.name], mesh)

    if not store.records and executor is None:  # what cannot fit is refused before any file is made
        for programs in [compiled(each, each.programs[0]) for each in pairings]:
            programs.working_bytes()
    versions = {
        each: Versions(each, store, key_data, functools.partial(compiled, each))
        for each in pairings
        if isinstance(store, Folder)
    }
    searches = [
        Search(each, length, budget, versions[each].identify if versions else _unversioned(each))
        for each in pairings
        for length in each.lengths
    ]
    index = Index(aim, searches, versions)
    with contextlib.ExitStack() as stack:
        if isinstance(store, Folder):
            stack.enter_context(_signals.termination_put_off(_interrupt))
            if store.index() is None:
                store.describe(index.now() | {"searches": []}, index.is_still_valid)
        shown = stack.enter_context(Progress.shown(progress, searches))
        spaces = {each.optimizer.name: each.optimizer.space for each in pairings}

        def finished(record: Record) -> None:
            shown.finish(record["length"])
            if callback:
                callback(
                    aim.row(record, spaces[record["optimizer"]].from_labels(record["setting"]))
                )

        workers = executor, mesh, save_seconds, finished, shown.update
        scheduler = Scheduler(store, key_data, widths, *workers)

        _tune_and_confirm(searches, aim, scheduler, index, shown)
        store.describe(last := index.now(), index.is_still_valid)
    return gathered(last, store.records, [each.settings for each in searches])


def _tune_and_confirm(
    searches: list[Search], aim: Aim, scheduler: Scheduler, index: Index, shown: Progress
) -> None:
    """All searches take each round together, so that a cluster has many chunks to share."""
    store = scheduler.store

    def complete(wanted: list[Wanted]) -> None:
        shown.skip([each.id.length for each in wanted if each.id in store.records])
        if any(each.id not in store.records for each in wanted):
            if isinstance(store, Folder):
                store.describe(index.now(), index.is_still_valid)
            scheduler.complete(wanted)

    rounds = (each.tuning_rounds(aim, store.records) for each in searches)
    for together in itertools.zip_longest(*rounds, fillvalue=[]):
        complete([trial for each in together for trial in each])
    complete([trial for each in searches for trial in each.confirming()])


def _unversioned(pairing: Pairing) -> Callable[..., tuple[str, str]]:
    """With no folder, a trial needs only to be told from those of other pairings."""
    return lambda *_: (repr((pairing.name, pairing.optimizer.name)), "")


def _interrupt() -> None:
    raise KeyboardInterrupt


def _widths(pairings: list[Pairing], budget: Budget, mesh: Mesh | None) -> dict[str, int]:
    """One for each task, since a lane's seconds compare only between chunks of one width."""
    widths = {}
    for name, group in itertools.groupby(pairings, lambda each: each.name):
        rivals = list(group)
        most = min(most_lanes(1, each.programs[0].trainer.footprint) for each in rivals)
        rounds = max((budget.rounds(each.optimizer.space) for each in rivals), key=sum)
        workers = mesh.size if mesh else _threads.count_threads()
        widths[name] = best_width(rounds, most, workers) * (mesh.size if mesh else 1)
    return widths
