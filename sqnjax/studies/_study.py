"""`study`: checks everything first, then tunes and confirms every optimizer on every task."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.runs._plan import as_key
from sqnjax.runs._selection import RandomIterate
from sqnjax.runs._task import Task
from sqnjax.runs._train import train
from sqnjax.runs._training import Training
from sqnjax.studies import _slips
from sqnjax.studies._arguments import checked_budget, checked_pairings, checked_workers
from sqnjax.studies._call import Call, begun
from sqnjax.studies._optimizers import read_optimizers
from sqnjax.studies._results import Study, gathered, with_retraining
from sqnjax.studies._trials import Aim
from sqnjax.studies.running import _index
from sqnjax.studies.running._folder import Folder, InMemory
from sqnjax.studies.running._protocol import Protocol
from sqnjax.studies.running._scheduler import Scheduler
from sqnjax.studies.searching._rounds import SearchRounds
from sqnjax.studies.searching._tuning import Search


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
    max_sfo_calls: int | None = None,
    output: RandomIterate | None = None,
    max_seconds: float | None = None,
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
            [`tunable`][sqnjax.tunable] makes such a pair.
        metric: The name of the one to tune, among those that `evaluate` returns. To judge the
            result by another, use [`Study.reporting`][sqnjax.Study.reporting].
        key: A JAX random key. The runs that confirm are those of `train` with this key.
        trials: The settings that each optimizer tries, or all of them if its space has fewer.
        tuning_seeds: The runs at each of those settings.
        seeds: The runs that confirm the best one. All optimizers share them.
        maximize: Whether a higher metric is better.
        lengths: Shorter runs, each tuned anew, by which speed-ups are then measured. An int is a
            number of steps, and a float a share of the task's.
        max_sfo_calls: The most oracle calls in a run, curvature included. A factory's `steps` is
            then the number that this pays for.
        output: A [`RandomIterate`][sqnjax.RandomIterate], to end each run at its own R.
        max_seconds: Ends the tuning early, after the same number of settings for all, so that the
            call takes about this long. The best settings so far are always confirmed.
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
    allowed = math.inf if max_seconds is None else _checks.positive("max_seconds", max_seconds)
    deadline, protocol = (
        time.monotonic() + allowed,
        Protocol.checked(max_sfo_calls, output, lengths),
    )
    aim = Aim(metric, _checks.flag("maximize", maximize))
    budget = checked_budget(trials, tuning_seeds, seeds, time_alone)
    save_seconds = _checks.positive("save_seconds", save_seconds, or_zero=True)
    mesh = checked_workers(executor, mesh, callback)
    key_data = np.asarray(jax.random.key_data(_checks.key_for_lanes(key)))
    store = InMemory() if folder is None else Folder(folder, aim._asdict())
    call = Call(aim, key_data, store, executor, mesh, callback, save_seconds)
    with begun(progress) as shown:
        entered = read_optimizers(optimizers)
        _slips.warn_of_bounds_as_a_pair(optimizers)
        pairings = checked_pairings(tasks, entered, metric, lengths, protocol)
        with call.scheduler(pairings, budget, shown) as scheduler:
            searches = [x for each in pairings for x in call.searches(each, budget, scheduler)]
            rounds = call.run(searches, scheduler, shown, deadline=deadline)
            call.keep(rounds.described(), rounds.machine)
            return _concluded(rounds, searches, scheduler)


def _concluded(rounds: SearchRounds, searches: list[Search], scheduler: Scheduler) -> Study:
    store, call = scheduler.store, rounds.described()
    for task, own in itertools.groupby(call["searches"], lambda each: each["task"]):
        runs = (store.records[each] for each in sorted(_index.trials_of(list(own))))
        _slips.warn_of_the_wrong_direction(task, runs, scheduler.aim)
    settings = [each.settings for each in searches]
    found = gathered(call | {"machines": [rounds.machine]}, store.records, settings)
    return with_retraining(
        found,
        {
            (x.pairing.task.name, x.pairing.optimizer.name): _retraining(x, scheduler)
            for x in searches
        },
    )


def _retraining(search: Search, scheduler: Scheduler) -> Callable[[], Training]:
    """Returns how to train the first run that confirmed this search again."""
    first, setting = search.confirming()[0], search.settings[search.best or 0]
    task, steps = search.pairing.task.given, first.placed.steps or search.length
    build = functools.partial(search.pairing.optimizer.build, setting, steps)
    key, until = as_key(scheduler.key_data), min(steps, *scheduler.last_steps([first]))
    return lambda: train(task, build(), key=key, until=until)
