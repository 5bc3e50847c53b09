"""The runs that confirm each optimizer, as tables of figures."""

import functools
import math
from typing import Any

import numpy as np

from sqnjax.studies._trials import TRAINING, Aim
from sqnjax.studies.judging import _statistics
from sqnjax.studies.judging._curves import COSTS, Curves
from sqnjax.studies.judging._speedups import (
    Race,
    RaceAlongRuns,
    RaceByLengths,
    costs_to_a_common_target,
    geometric_mean,
    kind_of_mean,
)
from sqnjax.studies.judging._statistics import Interval

Row = dict[str, Any]

SPEEDUPS = {"steps": "speedup", "sfo_calls": "speedup_sfo_calls", "seconds": "speedup_seconds"}
UNLIKE_CHUNKS = "The runs were timed in chunks of other widths, on other devices, or not at all."
BY_LENGTHS = "shorter and longer runs"  # This names one method of measuring a speed-up.
_NO_FIGURE = Interval(math.nan, math.nan, math.nan)


class Outcomes:
    def __init__(self, trials: list[Row], about: dict[str, Any]) -> None:
        self.trials, self.machines, self.aim = trials, about["machines"], Aim(**about["aim"])
        self.tuned_on: str = about.get("tuned_on", self.aim.metric)
        self.labels: list[Row] = about.get("labels") or [each["setting"] for each in trials]
        self.searches: list[Row] = about["searches"]
        full = [each for each in self.searches if each["length"] == each["full_length"]]
        self.tasks = list(dict.fromkeys(each["task"] for each in full))
        self.optimizers = list(dict.fromkeys(each["optimizer"] for each in full))
        full.sort(key=lambda each: self.tasks.index(each["task"]))
        self.full = {(each["task"], each["optimizer"]): each for each in full}
        # Each list has the shortest search first.
        self._searches: dict[tuple[str, str], list[Row]] = {}
        for each in sorted(self.searches, key=lambda each: each["length"]):
            self._searches.setdefault((each["task"], each["optimizer"]), []).append(each)
        self._starts: dict[str, float] = {}
        self._races: dict[tuple[str, ...], tuple[Race, str]] = {}

    def finished(self) -> "Outcomes":
        if not self.full:
            raise ValueError("No optimizer has been confirmed yet. Call study again to go on.")
        return self

    def require(self, optimizer: str) -> None:
        if optimizer not in self.finished().optimizers:
            raise ValueError(f"No optimizer is named {optimizer!r}. Pass one of {self.optimizers}.")

    def on(self, task: str) -> list[str]:
        """Returns the optimizers that ran on a task."""
        return [name for name in self.optimizers if (task, name) in self.full]

    @property
    def is_a_benchmark(self) -> bool:
        return any("is_baseline" in each for each in self.full.values())

    @property
    def main_cost(self) -> str:
        """The cost by which to rank: oracle calls if those were the limit, and otherwise steps."""
        return "sfo_calls" if any("max_sfo_calls" in each for each in self.searches) else "steps"

    def start(self, task: str) -> float:
        """Returns the task's mean metric before any step, signed so that lower is better."""
        if task not in self._starts:
            runs = self.full[task, self.on(task)[0]]["runs"]
            values = np.array([x["curve"]["metrics"][self.aim.metric][0] for x in runs], float)
            known = self.aim.sign * values[np.isfinite(values)]
            self._starts[task] = float(known.mean()) if len(known) else 0.0
        return self._starts[task]

    def tuning(self, search: Row) -> dict[str, list[Row]]:
        """Returns a search's tuning trials, each with its `labels`, by the text of those."""
        return dict(self._tuning.get((search["task"], search["optimizer"], search["length"]), {}))

    @functools.cached_property
    def _tuning(self) -> dict[tuple[str, str, int], dict[str, list[Row]]]:
        found: dict[Any, dict[str, list[Row]]] = {}
        for trial, labels in zip(self.trials, self.labels, strict=True):
            if trial["phase"] == "tune":
                own = found.setdefault((trial["task"], trial["optimizer"], trial["length"]), {})
                own.setdefault(repr(labels), []).append(trial | {"labels": labels})
        return found

    def table(self) -> list[Row]:
        def row(search: Row) -> Row:
            values, runs = self.values(search), search["runs"]
            mean, lower, upper = _statistics.mean_interval(values)
            return {name: search[name] for name in ("task", "optimizer", "setting")} | {
                "mean": mean,
                "lower": lower,
                "upper": upper,
                "median": float(np.median(values)),
                "failed": int(np.isinf(values).sum()),
                "seeds": len(runs),
                "sfo_calls": float(np.mean([each["sfo_calls"] for each in runs])),
                "seconds": float(np.array([each["seconds"] for each in runs], float).mean()),
            }

        return [row(each) for each in self.full.values()]

    def against(self, baseline: str) -> list[Row]:
        self.require(baseline)
        pairs = [x for x in self.full if x[1] != baseline and (x[0], baseline) in self.full]
        rows = [self.compared([task], rival, baseline) for task, rival in pairs]
        for rival in self.optimizers:
            if len(tasks := [task for task, name in pairs if name == rival]) > 1:
                rows.append(self.compared(tasks, rival, baseline))
        return rows

    def compared(self, tasks: list[str], rival: str, baseline: str) -> Row:
        """Returns one row of `Study.against`, for one task or for the mean over several."""
        races, methods = zip(*(self.race(task, rival, baseline) for task in tasks), strict=True)
        is_one, difference = len(tasks) == 1, races[0].difference
        if self.aim.maximize:
            difference = Interval(-difference.estimate, -difference.upper, -difference.lower)
        row: Row = {"task": tasks[0] if is_one else None, "optimizer": rival}
        row |= dict(
            zip(("difference", "lower", "upper"), difference if is_one else [None] * 3, strict=True)
        )
        is_timed_alike = all(self.are_timed_alike(task, [rival, baseline]) for task in tasks)
        for cost, name in SPEEDUPS.items():
            found = _NO_FIGURE
            if cost != "seconds" or is_timed_alike:
                found = races[0].speedup(cost) if is_one else geometric_mean(list(races), cost)
            row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True))
        row |= {
            "speedup_kind": kind_of_mean([each.kind for each in races]),
            "reached": all(each.reached for each in races),
            "method": " and ".join(sorted({*methods})),
        }
        return row | ({} if is_timed_alike else {"note": UNLIKE_CHUNKS})

    def are_timed_alike(self, task: str, names: list[str]) -> bool:
        runs = [run for name in names for each in self._lengths(task, name) for run in each["runs"]]
        if any(run["seconds"] is None for run in runs):
            return False
        # Release 0.4.0 recorded no device.
        devices = {run["device"] for run in runs if "device" in run}
        return len(devices) <= 1 and len({(run["lanes"], run["alone"]) for run in runs}) == 1

    def profile(self, cost: str) -> list[Row]:
        """Returns each optimizer's performance profile, over its tasks that can be compared."""
        ratios: dict[str, dict[str, float]] = {name: {} for name in self.finished().optimizers}
        for task in self.tasks:
            if cost == "seconds" and not self.are_timed_alike(task, self.on(task)):
                continue
            sides = [self._lengths(task, name) for name in self.on(task)]
            has_lengths = all(len(each) > 1 for each in sides)
            curves = [
                self._by_length(x) if has_lengths else self.along_the_runs(x[-1]) for x in sides
            ]
            costs = np.array(costs_to_a_common_target(curves, cost))
            for name, ratio in zip(
                self.on(task), _statistics.performance_ratios(costs), strict=True
            ):
                # An optimizer that is alone on a task would win it for nothing.
                if len(sides) > 1 or len(self.optimizers) == 1:
                    ratios[name][task] = float(ratio)

        def score(own: dict[str, float]) -> float:
            return (
                float(_statistics.profile_scores(np.array([[*own.values()]]))[0])
                if own
                else math.nan
            )

        return [{"optimizer": name, "score": score(x), "ratios": x} for name, x in ratios.items()]

    def curves(self) -> list[Row]:
        """Returns a row for each record of each run that confirms."""
        rows = []
        for run in (run for each in self.searches for run in each["runs"]):
            labels = {name: run[name] for name in ("task", "optimizer", "length", "seed")}
            curve = run["curve"]
            measured = {name: curve[name] for name in (*COSTS, *TRAINING) if name in curve}
            measured |= curve["metrics"]
            for index in np.unique(curve["steps"], return_index=True)[1]:
                values = {
                    name: math.nan if x[index] is None else x[index] for name, x in measured.items()
                }
                rows.append(labels | values)
        return rows

    def along_the_runs(self, search: Row, training: str | None = None) -> Curves:
        """Returns the runs' curves of the metric, or of the `training` loss or gradient norm."""
        curves = [each["curve"] for each in search["runs"]]
        steps, calls = (np.array([each[name] for each in curves]) for name in COSTS[:2])
        seconds = np.array([each["seconds"] for each in curves], float)
        if training:
            values = np.array([each[training] for each in curves], float)
            # A run that has ended takes no more batches, so its last value stands.
            last = (steps < steps[:, -1:]).sum(axis=1, keepdims=True)
            values = np.take_along_axis(values, np.minimum(np.arange(steps.shape[1]), last), 1)
        else:
            values = self.aim.sign * np.array(
                [x["metrics"][self.aim.metric] for x in curves], float
            )
        values[np.isnan(values)] = np.inf
        values[np.isinf(self.values(search))[:, None] & (steps == steps[:, -1:])] = np.inf
        # Once every run has ended, the records only repeat.
        grid, kept = np.unique(steps.max(axis=0), return_index=True)
        grid, kept = (grid[1:], kept[1:]) if training else (grid, kept)
        return Curves(grid, *(each[:, kept] for each in (values, calls, seconds, steps)))

    def race(self, task: str, *names: str) -> tuple[Race, str]:
        """Returns the race between two optimizers, by the best method that their runs allow."""
        if (task, *names) not in self._races:
            self._races[task, *names] = self._new_race(task, *names)
        return self._races[task, *names]

    def _new_race(self, task: str, *names: str) -> tuple[Race, str]:
        every = [self._searches[task, name] for name in names]
        one, many = sorted(every, key=len)
        if len(one) == 1 and self._can_match(many, one[0]):
            return RaceByLengths(*map(self._by_length, every)), BY_LENGTHS
        sides = [self._lengths(task, name) for name in names]
        race = Race(*map(self._by_length, sides))
        if len(sides[0 if race.reached else 1]) > 1:
            return race, "shorter runs"
        return RaceAlongRuns(*(self.along_the_runs(each[-1]) for each in sides)), "first crossing"

    def _can_match(self, searches: list[Row], rival: Row) -> bool:
        """Returns whether an optimizer has longer runs, at some length of which it may end as well.

        It cannot if the rival is ahead and longer runs gain nothing, as when a model overfits.
        """
        if searches[-1]["length"] <= searches[-1]["full_length"]:
            return False
        full = next(each for each in searches if each["length"] == each["full_length"])
        ends = self._by_length([full, searches[-1]]).values
        if not np.isfinite(ends).all():
            return False
        is_behind = self.aim.sign * self.values(rival).mean() >= ends[:, 0].mean()
        return is_behind or _statistics.difference_interval(*ends.T).lower > 0

    def values(self, search: Row) -> np.ndarray:
        return np.array([self.aim.value(each) for each in search["runs"]])

    def _lengths(self, task: str, name: str) -> list[Row]:
        """Returns an optimizer's searches up to the task's full length, the shortest first."""
        return [x for x in self._searches[task, name] if x["length"] <= x["full_length"]]

    def _by_length(self, searches: list[Row]) -> Curves:
        """Returns the final values as a curve over the lengths of run.

        A shorter run that failed counts as one that did not reach the target.
        """
        seeds = min(each["seeds"] for each in searches)
        values = self.aim.sign * np.array([self.values(each)[:seeds] for each in searches]).T
        calls, seconds = (
            np.array([[run[name] for run in each["runs"][:seeds]] for each in searches], float).T
            for name in COSTS[1:]
        )
        values[:, :-1] = np.where(np.isinf(values[:, :-1]).any(axis=0), np.inf, values[:, :-1])
        return Curves(np.array([each["length"] for each in searches]), values, calls, seconds)
