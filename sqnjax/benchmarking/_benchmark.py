"""`benchmark`: tunes newcomers on the suite, and joins them with the baselines' stored trials."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.benchmarking._baseline_trials import BUDGET, KEY, BaselineTrials
from sqnjax.benchmarking._baselines import BASELINES, REFERENCE
from sqnjax.core import _checks
from sqnjax.runs._plan import as_key
from sqnjax.runs._task import Task
from sqnjax.runs._train import train
from sqnjax.runs._training import Training
from sqnjax.studies import _slips
from sqnjax.studies._arguments import checked_optimizers, checked_tasks, checked_workers
from sqnjax.studies._call import Call, begun, lanes_for
from sqnjax.studies._optimizers import Optimizer, read_optimizers
from sqnjax.studies._results import Study, gathered, with_retraining
from sqnjax.studies._spaces import Setting
from sqnjax.studies._trials import Aim, TrialId
from sqnjax.studies._tunable import rate_argument, tunable
from sqnjax.studies.running._folder import Folder, InMemory
from sqnjax.studies.running._pairing import Pairing
from sqnjax.studies.running._progress import Progress
from sqnjax.studies.running._protocol import Protocol
from sqnjax.tasks._suite import MEMBERS, QUICK

TUNED_ON, _JUDGED_BY = Aim("validation", maximize=False), "test"


def benchmark(
    optimizers: Mapping[str, Any],
    *,
    quick: bool = False,
    tasks: Mapping[str, Task] | Sequence[str] | None = None,
    baselines: Mapping[str, Any] | Sequence[str] | None = None,
    folder: Any = None,
    executor: Executor | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    progress: bool = True,
) -> Study:
    """Tunes optimizers on ready tasks, and ranks them among tuned baselines.

    Each optimizer tries 16 settings on two seeds, and its best by "validation" runs on ten fresh
    seeds. The baselines' trials ship with the package, so they run only where a task or a baseline
    is found to differ from the stored one. [The benchmark's page](leaderboard.md) has the details.

    Args:
        optimizers: By name, any of: a function of `learning_rate`, which is tuned as by
            [`tunable`][sqnjax.tunable]; a function of `steps`; a transformation; or a factory with
            its space, as in [`study`][sqnjax.study]. With none, it ranks only the baselines.
        quick: Run four of the tasks, unless `tasks` is given.
        tasks: Names from [`sqnjax.tasks.suite`][sqnjax.tasks.suite], or a dict of tasks with the
            metrics "validation" and "test", for which lower is better. The default is the suite.
        baselines: Names from [`baselines`][sqnjax.baselines], or a dict of such entries. AdamW is
            always among them. The default is all.
        folder: Where to keep the trials. The same call then runs only those that are missing.
        executor: Any `concurrent.futures.Executor` to run the trials.
        mesh: The devices of this process to spread the runs over.
        callback: Gets each trial that this call finishes, as a row of `Study.trials`.
        progress: Show how far it is, and the time left.

    Returns:
        A [`Study`][sqnjax.Study] that is judged by "test". It prints as the leaderboard.
    """
    entries = read_baselines(baselines)
    newcomers = checked_optimizers(read_newcomers(optimizers, entries))
    rivals = checked_optimizers(read_optimizers(entries))
    mesh, quick = checked_workers(executor, mesh, callback), _checks.flag("quick", quick)
    store = InMemory() if folder is None else Folder(folder, TUNED_ON._asdict())
    call = Call(TUNED_ON, np.array(KEY, np.uint32), store, executor, mesh, callback)
    # The stored trials are in float32. A user's own tasks run as JAX is set up.
    are_by_name = not isinstance(tasks, Mapping | Task)
    x64 = jax.enable_x64.value and not are_by_name
    with jax.enable_x64(x64), in_full_precision(), begun(progress) as shown:
        chosen = read_tasks(tasks, quick)
        found, _ = ranked(call, newcomers, rivals, chosen, shown, are_of_the_suite=are_by_name)
    by_name = {each.name: each for each in (*rivals, *newcomers)}
    ways = {
        (x["task"], x["optimizer"]): functools.partial(
            _retrained, chosen[x["task"]], by_name[x["optimizer"]], x["setting"], x64
        )
        for x in found.table
    }
    return with_retraining(found, ways).reporting(_JUDGED_BY, maximize=False)


def in_full_precision() -> Any:
    """Returns a context in which an accelerator multiplies as exactly as the stored trials did.

    A CPU always does. There the traces are left as they are, so that folders keep their digests.
    """
    is_cpu = jax.default_backend() == "cpu"
    return contextlib.nullcontext() if is_cpu else jax.default_matmul_precision("highest")


def ranked(
    call: Call,
    newcomers: list[Optimizer],
    baselines: list[Optimizer],
    tasks: Mapping[str, Task],
    shown: Progress,
    *,
    are_of_the_suite: bool,
) -> tuple[Study, BaselineTrials]:
    """Runs the benchmark, and returns its study, judged by validation, with the baselines' trials.

    Unless `are_of_the_suite` is set, each task is compared with the suite's task of the same name.
    """
    named = checked_tasks(tasks, [TUNED_ON.metric, _JUDGED_BY], Protocol())
    warned: set[str] = set()
    pairings = [Pairing(x, each, [x.given.steps], warned) for x in named for each in newcomers]
    known = BaselineTrials(named, baselines, are_of_the_suite)
    with call.scheduler(known.timers + pairings, BUDGET, shown) as scheduler:
        searches = known.missing(call, scheduler, shown)
        searches += [x for each in pairings for x in call.searches(each, BUDGET, scheduler)]
        # A baseline that must run again may need narrower chunks.
        everyone = known.timers + [each.pairing for each in searches]
        scheduler.lanes = lanes_for(everyone, BUDGET, scheduler.placement, call.store)
        rounds = call.run(searches, scheduler, shown, for_timing=known.timings)
    stored, trials = known.stored(call.store.records)
    by_name = {each.name: each.space for each in (*baselines, *newcomers)}
    described = rounds.described()
    described["searches"] = sorted(
        stored + described["searches"],
        key=lambda x: (list(tasks).index(x["task"]), list(by_name).index(x["optimizer"])),
    )
    records = {TrialId.of(each): each for each in trials}
    new = [each for name, each in records.items() if name not in call.store.records]
    call.keep(described, rounds.machine, new)
    settings = [
        [by_name[x["optimizer"]].from_labels(each["setting"]) for each in x["settings"]]
        for x in described["searches"]
    ]
    index = described | {"machines": [rounds.machine]}
    return gathered(index, call.store.records | records, settings), known


def _retrained(task: Task, optimizer: Optimizer, setting: Setting, x64: bool) -> Training:
    with jax.enable_x64(x64), in_full_precision():
        key = as_key(np.array(KEY, np.uint32))
        return train(task, optimizer.build(setting, task.steps), key=key)


def read_newcomers(given: Any, baselines: Mapping[str, Any]) -> list[Optimizer]:
    if not isinstance(given, Mapping):
        raise TypeError(f"optimizers must be a dict such as {{'mine': optax.lion}}, got {given!r}.")
    if taken := [name for name in given if name in baselines]:
        raise ValueError(f"A baseline is already named {taken[0]!r}. Give yours another name.")
    entries = {name: _as_entry(each) for name, each in given.items()}
    newcomers = read_optimizers(entries) if entries else []
    _slips.warn_of_bounds_as_a_pair(entries)
    return newcomers


def _as_entry(given: Any) -> Any:
    """Returns a function as a factory with its space. `study` checks any other kind of entry."""
    if not callable(given) or hasattr(given, "update"):
        return given
    own = inspect.signature(given).parameters
    if rate_argument(given) is not None:
        return tunable(given)
    if own and "steps" not in own:
        raise TypeError(
            f"None of the arguments {list(own)} is known as a rate. Name it learning_rate. To tune "
            "others, enter (function, {name: values}), and to tune none, enter function()."
        )
    return given, {}


def read_baselines(given: Any) -> dict[str, Any]:
    """Returns the entries by name. AdamW is always the first, since speed-ups are over it."""
    if not isinstance(given, Mapping):
        names = _known("baseline", BASELINES if given is None else given, BASELINES)
        given = {name: BASELINES[name] for name in names}
    return {REFERENCE: BASELINES[REFERENCE]} | dict(given)


def read_tasks(given: Any, quick: bool) -> Mapping[str, Task]:
    if isinstance(given, Mapping | Task):
        return given if isinstance(given, Mapping) else {"task": given}
    names = _known("task", (QUICK if quick else MEMBERS) if given is None else given, MEMBERS)
    return {name: MEMBERS[name].make() for name in names}


def _known(kind: str, given: Any, known: Iterable[str]) -> list[str]:
    """Returns the given names in the order of `known`, each once. It refuses an unknown name."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if unknown := [name for name in names if name not in list(known)]:
        raise ValueError(f"No {kind} is named {unknown[0]!r}. Pass some of {list(known)}.")
    return [name for name in known if name in names]
