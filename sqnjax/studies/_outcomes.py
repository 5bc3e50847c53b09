"""The runs that confirm each optimizer, as tables of figures."""

from typing import Any

import numpy as np

from sqnjax.studies import _statistics
from sqnjax.studies._speedups import COSTS, Curves, Race, geometric_mean
from sqnjax.studies._trials import Aim

Row = dict[str, Any]

SPEEDUPS = {"steps": "speedup", "sfo_calls": "speedup_sfo_calls", "seconds": "speedup_seconds"}


class Outcomes:
    def __init__(self, trials: list[Row], about: dict[str, Any]) -> None:
        self.trials, self.machines, self.aim = trials, about["machines"], Aim(**about["aim"])
        self.searches: list[Row] = about["searches"]
        full = [each for each in self.searches if each["length"] == each["full_length"]]
        self.tasks = list(dict.fromkeys(each["task"] for each in full))
        self.optimizers = list(dict.fromkeys(each["optimizer"] for each in full))
        full.sort(key=lambda each: self.tasks.index(each["task"]))
        self.full = {(each["task"], each["optimizer"]): each for each in full}

    def finished(self) -> "Outcomes":
        if not self.full:
            raise ValueError("No optimizer has been confirmed yet. Call study again to go on.")
        return self

    def table(self) -> list[Row]:
        def row(search: Row) -> Row:
            values, runs = self._values(search), search["runs"]
            mean, lower, upper = _statistics.mean_interval(values)
            return {name: search[name] for name in ("task", "optimizer", "setting")} | {
                "mean": mean,
                "lower": lower,
                "upper": upper,
                "median": float(np.median(values)),
                "failed": int(np.isinf(values).sum()),
                "seeds": len(runs),
                "sfo_calls": float(np.mean([each["sfo_calls"] for each in runs])),
                "seconds": float(np.mean([each["seconds"] for each in runs])),
            }

        return [row(each) for each in self.full.values()]

    def against(self, baseline: str) -> list[Row]:
        races, rows = self._races(baseline), []
        for (task, rival), (race, method) in races.items():
            ours, theirs = (
                self._values(self.full[task, x])[: race.seeds] for x in (rival, baseline)
            )
            difference = _statistics.difference_interval(ours, theirs)
            speedups = {cost: race.speedup(cost) for cost in COSTS}
            rows.append(_row(task, rival, difference, speedups, race.reached, method))
        for rival in self.optimizers:
            own = [each for (_, name), each in races.items() if name == rival]
            if len(own) > 1:
                speedups = {cost: geometric_mean([x for x, _ in own], cost) for cost in COSTS}
                reached = all(race.reached for race, _ in own)
                method = " and ".join(sorted({each for _, each in own}))
                rows.append(_row(None, rival, (None,) * 3, speedups, reached, method))
        return rows

    def profile(self, baseline: str, cost: str) -> list[Row]:
        races = {names: race for names, (race, _) in self._races(baseline).items()}
        tasks = [task for task in self.tasks if (task, baseline) in self.full]

        def relative_cost(task: str, name: str) -> float:
            if name == baseline:
                return 1 if np.isfinite(self._values(self.full[task, name])).all() else np.inf
            race = races.get((task, name))
            if race is None or not race.reached:
                return np.inf
            return 1 / speedup if (speedup := race.speedup(cost).estimate) else np.inf

        costs = np.array([[relative_cost(task, x) for task in tasks] for x in self.optimizers])
        ratios = _statistics.performance_ratios(costs)
        scores = _statistics.profile_scores(ratios).tolist()
        return [
            {"optimizer": name, "score": score, "ratios": dict(zip(tasks, own, strict=True))}
            for name, score, own in zip(self.optimizers, scores, ratios.tolist(), strict=True)
        ]

    def along_the_runs(self, search: Row) -> Curves:
        runs = search["runs"]
        metric = np.array([each["curve"]["metrics"][self.aim.metric] for each in runs], float)
        steps, calls, seconds = (np.array([each["curve"][x] for each in runs]) for x in COSTS)
        values = np.where(np.isnan(metric), np.inf, self.aim.sign * metric)
        failed = np.isinf(self._values(search))
        values[failed[:, None] & (steps == steps[:, -1:])] = np.inf
        return Curves(steps.max(axis=0), values, calls, seconds)

    def _by_length(self, searches: list[Row]) -> Curves:
        """A failure among shorter runs only means that their length is not enough."""
        seeds = min(each["seeds"] for each in searches)
        values = self.aim.sign * np.array([self._values(each)[:seeds] for each in searches]).T
        costs = (
            np.array([[run[name] for run in each["runs"][:seeds]] for each in searches]).T
            for name in COSTS[1:]
        )
        values[:, :-1] = np.where(np.isinf(values[:, :-1]).any(axis=0), np.inf, values[:, :-1])
        return Curves(np.array([each["length"] for each in searches]), values, *costs)

    def _races(self, baseline: str) -> dict[tuple[str, str], tuple[Race, str]]:
        if baseline not in self.finished().optimizers:
            raise ValueError(f"No optimizer is named {baseline!r}. Pass one of {self.optimizers}.")
        return {
            (task, rival): self._race(task, rival, baseline)
            for task, rival in self.full
            if rival != baseline and (task, baseline) in self.full
        }

    def _race(self, task: str, *names: str) -> tuple[Race, str]:
        """By shorter runs, if the one that is ahead has any."""
        sides = [
            [x for x in self.searches if (x["task"], x["optimizer"]) == (task, name)]
            for name in names
        ]
        race = _paired([self._by_length(sorted(x, key=lambda x: x["length"])) for x in sides])
        if len(sides[0 if race.reached else 1]) > 1:
            return race, "shorter runs"
        return _paired([self.along_the_runs(self.full[task, x]) for x in names]), "first crossing"

    def _values(self, search: Row) -> np.ndarray:
        return np.array([self.aim.value(each) for each in search["runs"]])


def _paired(curves: list[Curves]) -> Race:
    seeds = min(len(each.values) for each in curves)
    return Race(*(Curves(each.steps, *(x[:seeds] for x in each[1:])) for each in curves))


def _row(
    task: str | None, rival: str, difference: Any, speedups: Any, reached: bool, method: str
) -> Row:
    row = {"task": task, "optimizer": rival}
    row |= dict(zip(("difference", "lower", "upper"), difference, strict=True))
    for cost, name in SPEEDUPS.items():
        row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), speedups[cost], strict=True))
    return row | {"reached": reached, "method": method}
