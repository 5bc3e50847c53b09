"""Warnings and errors for the mistakes that a study's call is likely to have."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sqnjax.core._warnings import warn
from sqnjax.studies._spaces import Space
from sqnjax.studies._trials import Aim, Record


def warn_of_bounds_as_a_pair(optimizers: Mapping[str, Any]) -> None:
    for owner, entry in optimizers.items():
        space = entry[1] if type(entry) is tuple else {}
        for name, axis in space.items():
            is_pair = type(axis) is tuple and len(axis) == 2 and float in map(type, axis)
            if is_pair and {*map(type, axis)} <= {int, float} and axis[0] < axis[1]:
                kind = "LogRange" if axis[0] > 0 else "Range"
                warn(
                    f"In optimizers[{owner!r}], {name} is the pair {axis}, so only these two "
                    f"values are tried. For all between, pass sqnjax.{kind}{axis}. For the two, "
                    "pass a list."
                )


def numbers_as_strings(space: Space) -> str:
    """Returns advice for a space that has numbers written as strings, or else an empty string."""
    for name, axis in space.axes.items():
        if texts := [x for x in axis if isinstance(x, str)] if isinstance(axis, list) else []:
            with contextlib.suppress(ValueError):
                return f"{name} has the strings {texts}. Pass the numbers {[*map(float, texts)]}."
    return ""


def is_higher_better(metric: str, tasks: Iterable[list[Record]], aim: Aim) -> bool:
    """Returns whether a metric is better when higher, going by how it moves with the study's own.

    Raises:
        ValueError: If it rises as a loss falls, as an accuracy does, but so may a test loss.
    """

    def change(run: Record, name: str) -> float:
        first, last = np.array([run[x][name] for x in ("first_metrics", "metrics")], float)
        return np.nan_to_num(np.sign(last - first))

    votes = sum(change(run, metric) * change(run, aim.metric) for runs in tasks for run in runs)
    if votes < 0 and not aim.maximize:
        raise ValueError(
            f"{metric!r} rises where {aim.metric!r} falls. If a higher value is better, pass "
            "maximize=True, and otherwise maximize=False."
        )
    return aim.maximize and bool(votes >= 0)


def warn_of_the_wrong_direction(task: str, runs: Iterable[Record], aim: Aim) -> None:
    """Warns if the run that trained best moved its metric the other way, all along."""

    def has_learned(run: Record) -> bool:
        first, last = run.get("training_loss", (None, None))
        return None not in (first, last) and last < first and not aim.has_failed(run)

    best = min(filter(has_learned, runs), key=lambda run: run["training_loss"][1], default=None)
    if best is None:
        return
    names = "first_metrics", "mean_metrics", "metrics"
    first, mean, last = np.array([best[name][aim.metric] for name in names], float)
    if aim.sign * (mean - first) > 0 and aim.sign * (last - first) > 0:
        moves, wanted = ("lowers", "higher") if aim.maximize else ("raises", "lower")
        warn(
            f"On {task!r}, training {moves} {aim.metric!r}, from {first:.3g} to {last:.3g}, but "
            f"{wanted} counts as better, so the least trained run may win. Did you mean "
            f"maximize={not aim.maximize}?"
        )
