"""Reads what a user passes to `benchmark`: the newcomers, the tasks and the baselines."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from sqnjax.benchmarking._baselines import BASELINES, REFERENCE
from sqnjax.runs._task import Task
from sqnjax.studies import _slips
from sqnjax.studies._optimizers import Optimizer, read_optimizers
from sqnjax.studies._tunable import tunable
from sqnjax.tasks._suite import MEMBERS, QUICK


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
    needed = [x for x in own.values() if x.default is x.empty and x.kind != x.VAR_KEYWORD]
    takes_a_rate = "learning_rate" in own or any(each.name != "steps" for each in needed)
    return tunable(given) if takes_a_rate else (given, {})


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
    """Returns the names in their usual order, each once."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if unknown := [name for name in names if name not in list(known)]:
        raise ValueError(f"No {kind} is named {unknown[0]!r}. Pass some of {list(known)}.")
    return [name for name in known if name in names]
