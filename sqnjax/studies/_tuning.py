"""The course of one search: rounds of settings on tuning seeds, then the best on fresh ones."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sqnjax.core._warnings import warn
from sqnjax.studies._pairing import Pairing
from sqnjax.studies._reuse import Reuse
from sqnjax.studies._scheduler import Wanted
from sqnjax.studies._search import next_settings, round_sizes
from sqnjax.studies._spaces import Setting, Space
from sqnjax.studies._trials import FIRST_TUNING_SEED, Aim, Record, TrialId


class Budget(NamedTuple):
    trials: int
    tuning_seeds: int
    seeds: int
    alone: bool  # for the runs that confirm

    def rounds(self, space: Space) -> list[int]:
        """The runs in each, the one that confirms included."""
        sizes = [int(space.size)] if space.size <= self.trials else round_sizes(self.trials)
        return [self.tuning_seeds * each for each in sizes if space.free] + [self.seeds]


class Search:
    """Of one optimizer, on one task, at one length."""

    def __init__(self, pairing: Pairing, length: int, budget: Budget, reuse: Reuse | None) -> None:
        self.pairing, self.length, self.budget = pairing, length, budget
        self._reuse, self._space = reuse, pairing.optimizer.space
        self.settings: list[Setting] = []
        self._ids: list[tuple[str, str, str]] = []
        self.best: int | None = None

    def tuning_rounds(self, aim: Aim, records: Mapping[TrialId, Record]) -> Iterator[list[Wanted]]:
        """`records` must hold a round's trials before the next is asked for."""
        if not self._space.free:
            self.best = self._add(self._space.at([]))
            return
        seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + self.budget.tuning_seeds)
        least, best, promising = (math.inf, math.inf), 0, None
        while new := next_settings(self._space, self.settings, promising, self.budget.trials):
            wanted = {index: self._wanted(index, seeds, False) for index in map(self._add, new)}
            yield [trial for trials in wanted.values() for trial in trials]
            for index, trials in wanted.items():
                if (badness := aim.badness([records[each.id] for each in trials])) < least:
                    least, best = badness, index
            promising = self.settings[best] if least[0] < len(seeds) else None
        self.best = best
        self._warn_of(promising)

    def confirming(self) -> list[Wanted]:
        assert self.best is not None
        return self._wanted(self.best, range(self.budget.seeds), self.budget.alone)

    def described(self) -> dict[str, Any]:
        """As a folder's index holds it."""
        pairs = zip(self._ids, self.settings, strict=True)
        return {
            "task": self.pairing.task.name,
            "optimizer": self.pairing.optimizer.name,
            "length": self.length,
            "full_length": self.pairing.task.given.steps,
            "space": self._space.described(),
            "tuning_seeds": self.budget.tuning_seeds if self._space.free else 0,
            "seeds": self.budget.seeds,
            "alone": self.budget.alone,
            "best": self.best,
            "settings": [
                {"setting": self._space.labels(setting), "version": version, "numbers": numbers}
                for (version, _, numbers), setting in pairs
            ],
            "task_ids": sorted(self._reuse.task_ids) if self._reuse else [],
        }

    def _add(self, setting: Setting) -> int:
        # With no folder, a trial needs only to be told from those of other pairings.
        names = repr((self.pairing.task.name, self.pairing.optimizer.name)), ""
        version, numbers = self._reuse.identify(setting, self.length) if self._reuse else names
        self.settings.append(setting)
        self._ids.append((version, self._space.text(setting), numbers))
        return len(self.settings) - 1

    def _wanted(self, index: int, seeds: range, alone: bool) -> list[Wanted]:
        setting, reuse = self.settings[index], self._reuse
        placed, notes = self.pairing.place(setting, self.length), dict[str, Any]()
        if reuse:
            notes = {"task_id": reuse.task_id, "evidence": reuse.evidence(setting, self.length)}
        ids = (TrialId(*self._ids[index], self.length, seed, alone) for seed in seeds)
        return [Wanted(each, self.pairing, placed, notes) for each in ids]

    def _warn_of(self, best: Setting | None) -> None:
        where = f"{self.pairing.optimizer} on {self.pairing.task.name!r}, for {self.length} steps,"
        if best is None:
            warn(f"{where} failed at every setting. Try smaller steps.")
        elif names := self._space.at_an_edge(best):
            values = " and ".join(f"{name} = {best[name]:g}" for name in names)
            warn(f"{where} did best with {values}, at the edge of its space. Widen that.")
