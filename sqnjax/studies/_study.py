"""`study`: checks everything first, then tunes and confirms every optimizer on every task."""

import contextlib
import functools
import itertools
import numbers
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
from sqnjax.runs._trainer import StagedTask
from sqnjax.runtime import _devices, _processes, _signals, _threads, _unstable
from sqnjax.storage._provenance import describe_machine, revision
from sqnjax.studies._folder import Folder, InMemory
from sqnjax.studies._optimizers import Optimizer, read_optimizers
from sqnjax.studies._pairing import Pairing
from sqnjax.studies._progress import Progress
from sqnjax.studies._results import Study, gathered
from sqnjax.studies._scheduler import Scheduler, Wanted, best_width
from sqnjax.studies._trials import COLUMNS, FIRST_TUNING_SEED, Aim, Record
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
        _budget(trials, tuning_seeds, seeds, time_alone),
    )
    save_seconds = _checks.positive("save_seconds", save_seconds, or_zero=True)
    mesh = _checked_workers(executor, mesh, callback)
    key_data = np.asarray(jax.random.key_data(_checks.key_for_lanes(key)))
    store = InMemory() if folder is None else Folder(folder)
    pairings = _pairings(tasks, read_optimizers(optimizers), metric, lengths)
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
    index = _Index(aim, searches, versions)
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
        store.describe(last := index.now(), index.is_still_valid)
    return gathered(last, store.records, [each.settings for each in searches])


class _Index:
    """What a study is: its aim, and the settings that each search has come to."""

    def __init__(self, aim: Aim, searches: list[Search], versions: dict[Pairing, Versions]) -> None:
        self._aim, self._searches, self._versions = aim, searches, versions
        self._machine = describe_machine() | {"code": {"revision": revision(Path.cwd())}}

    def now(self) -> dict[str, Any]:
        def described(search: Search) -> dict[str, Any]:
            versions = self._versions.get(search.pairing)
            task_ids = sorted(versions.task_ids) if versions else []
            return search.described() | {"task_ids": task_ids}

        searches = list(map(described, self._searches))
        return {"aim": self._aim._asdict(), "machines": [self._machine], "searches": searches}

    def is_still_valid(self, search: dict[str, Any]) -> bool:
        """Whether an earlier call's search can stand beside this call's."""
        of_task = [(x, each) for x, each in self._versions.items() if x.name == search["task"]]
        if any(pairing.optimizer.name == search["optimizer"] for pairing, _ in of_task):
            return False  # this call says which lengths it has
        return not of_task or any(each.task_ids & set(search["task_ids"]) for _, each in of_task)


def _unversioned(pairing: Pairing) -> Callable[..., tuple[str, str]]:
    """With no folder, a trial needs only to be told from those of other pairings."""
    return lambda *_: (repr((pairing.name, pairing.optimizer.name)), "")


def _interrupt() -> None:
    raise KeyboardInterrupt


def _budget(trials: Any, tuning_seeds: Any, seeds: Any, alone: bool) -> Budget:
    given = {"trials": trials, "tuning_seeds": tuning_seeds, "seeds": seeds}
    counts = {name: _checks.whole(name, value) for name, value in given.items()}
    for name, count in counts.items():
        if count > FIRST_TUNING_SEED:
            raise ValueError(f"{name} is {count:,}. Pass at most {FIRST_TUNING_SEED:,}.")
    return Budget(**counts, alone=_checks.flag("time_alone", alone))


def _checked_workers(executor: Any, mesh: Mesh | None, callback: Any) -> Mesh | None:
    if _unstable.is_tracing():
        raise ValueError("A study needs Python to drive it. Under jit or vmap, use train.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a finished trial, got {callback!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}. For Dask, pass "
            "client.get_executor()."
        )
    mesh = _devices.flat_mesh(mesh)
    if mesh and (executor or _processes.are_spanned_by(mesh)):
        raise ValueError(
            "A study's mesh holds devices of this process, and cannot go with an executor. For "
            "several machines, pass only the executor, or let each make the call on one folder."
        )
    return mesh


def _pairings(tasks: Any, optimizers: list[Optimizer], metric: str, lengths: Any) -> list[Pairing]:
    tasks = tasks if isinstance(tasks, Mapping) else {"task": tasks}
    if not tasks:
        raise ValueError("tasks is empty. Pass a sqnjax.Task, or a dict of them by name.")
    for name in *tasks, *(each.name for each in optimizers):
        if not isinstance(name, str):
            raise TypeError(f"Tasks and optimizers are named by strings, not by {name!r}.")
    for each in optimizers:
        if "steps" in each.space.axes:
            raise ValueError(f"In {each}, take steps out of the space. It gets the run's length.")
    pairings: list[Pairing] = []
    said: set[tuple[str, str]] = set()
    for name, task in tasks.items():
        staged = StagedTask.of(task)
        _require_metric(name, list(staged.record.result.metrics), metric)
        steps = _lengths(name, task, lengths)
        pairings += [Pairing(name, task, staged, each, steps, said) for each in optimizers]
    return pairings


def _require_metric(task: str, names: list[str], metric: str) -> None:
    if metric not in names:
        raise ValueError(
            f"The task {task!r} has no metric {metric!r}: its evaluate gives {names}. Name one of "
            "those, or return it from evaluate."
        )
    if taken := [name for name in names if name in COLUMNS]:
        raise ValueError(
            f"The metric {taken[0]!r} of {task!r} is a column of the trials. Rename it."
        )


def _lengths(name: str, task: Task, given: Any) -> list[int]:
    """Ascending, with the task's own last."""

    def in_steps(length: Any) -> int:
        if isinstance(length, float) and 0 < length <= 1:
            return max(round(length * task.steps), 1)
        if isinstance(length, numbers.Integral) and 0 < int(length) <= task.steps:
            return int(length)
        raise ValueError(
            f"lengths has {length!r}. Pass steps from 1 to the {task.steps} of the task {name!r}, "
            "or shares of them such as 0.5."
        )

    if given is not None and np.ndim(given) != 1:
        raise TypeError(f"lengths must be a list such as [0.25, 0.5], got {given!r}.")
    return sorted({task.steps, *map(in_steps, () if given is None else given)})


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
