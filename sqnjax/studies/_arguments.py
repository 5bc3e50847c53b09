"""Checks the arguments of `study`, before anything runs or is written."""

import numbers
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.runs._task import Task
from sqnjax.runtime import _devices, _processes, _unstable
from sqnjax.studies._optimizers import Optimizer
from sqnjax.studies._trials import COLUMNS, FIRST_TUNING_SEED
from sqnjax.studies.running._pairing import NamedTask, Pairing
from sqnjax.studies.running._protocol import Protocol
from sqnjax.studies.searching._tuning import Budget


def checked_budget(trials: Any, tuning_seeds: Any, seeds: Any, alone: bool) -> Budget:
    given = {"trials": trials, "tuning_seeds": tuning_seeds, "seeds": seeds}
    counts = {name: _checks.whole(name, value) for name, value in given.items()}
    for name, count in counts.items():
        if count > FIRST_TUNING_SEED:
            raise ValueError(f"{name} is {count:,}. Pass at most {FIRST_TUNING_SEED:,}.")
    return Budget(**counts, alone=_checks.flag("time_alone", alone))


def checked_workers(executor: Any, mesh: Mesh | None, callback: Any) -> Mesh | None:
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


def checked_pairings(
    tasks: Any, optimizers: list[Optimizer], metric: str, lengths: Any, protocol: Protocol
) -> list[Pairing]:
    optimizers, warned = checked_optimizers(optimizers), set[str]()
    return [
        Pairing(task, each, _lengths(task.name, task.given, lengths), warned)
        for task in checked_tasks(tasks, [metric], protocol)
        for each in optimizers
    ]


def checked_optimizers(optimizers: list[Optimizer]) -> list[Optimizer]:
    for each in optimizers:
        _require_string(each.name)
        if "steps" in each.space.axes:
            raise ValueError(f"In {each}, take steps out of the space. It gets the run's length.")
    return [each._replace(space=each.space.in_order()) for each in optimizers]


def checked_tasks(tasks: Any, metrics: list[str], protocol: Protocol) -> list[NamedTask]:
    tasks = tasks if isinstance(tasks, Mapping) else {"task": tasks}
    if not tasks:
        raise ValueError("tasks is empty. Pass a sqnjax.Task, or a dict of them by name.")
    named = []
    for name, task in tasks.items():
        _require_string(name)
        named.append(NamedTask(name, protocol.shortened(name, task), protocol))
        for metric in metrics:
            _require_metric(name, sorted(named[-1].metrics), metric)
    return named


def _require_string(name: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"Tasks and optimizers are named by strings, not by {name!r}.")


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
    """Returns the lengths of run in steps, ascending, with the task's own last."""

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
