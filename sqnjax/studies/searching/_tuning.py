"""The course of one search: rounds of settings on tuning seeds, then the best on fresh ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sqnjax.core._warnings import warn
from sqnjax.studies._spaces import Setting, Space, in_any_order
from sqnjax.studies._trials import FIRST_TUNING_SEED, RAISED, Aim, Record, TrialId
from sqnjax.studies.running._pairing import Pairing
from sqnjax.studies.running._reuse import Reuse
from sqnjax.studies.running._scheduler import Wanted
from sqnjax.studies.searching._search import (
    Badness,
    next_settings,
    round_sizes,
    still_improving_at_an_edge,
)

METHOD = "Gaussian process"  # A folder's searches that name no method were made by 0.4.0.


class Budget(NamedTuple):
    trials: int
    tuning_seeds: int
    seeds: int
    alone: bool  # Whether the runs that confirm have the machine to themselves.

    def rounds(self, space: Space) -> list[int]:
        """Returns the runs in each round, including the round that confirms."""
        sizes = [int(space.size)] if space.size <= self.trials else round_sizes(self.trials)
        return [self.tuning_seeds * each for each in sizes if space.free] + [self.seeds]


class Search:
    """The search of one optimizer, on one task, at one length."""

    def __init__(
        self, pairing: Pairing, length: int, budget: Budget, aim: Aim, reuse: Reuse | None
    ) -> None:
        self.pairing, self.length, self.budget, self._aim = pairing, length, budget, aim
        self._reuse, self._space = reuse, pairing.optimizer.space
        self.settings: list[Setting] = []
        self.best: int | None = None
        self.labels: dict[str, Any] = {}  # Further entries for the search's description.
        self._ids: list[tuple[str, str, str]] = []
        self._badness: list[Badness] = []
        self._waiting: list[Setting] = []
        self._method, self._stored = METHOD, self._finished_earlier()
        if not self._space.free:
            self.best = self._add(self._space.at([]))
        elif self._stored:
            self._waiting = [
                self._space.from_labels(x["setting"]) for x in self._stored["settings"]
            ]

    @property
    def most_runs(self) -> int:
        return sum(self.budget.rounds(self._space))

    @property
    def has_a_usable_setting(self) -> bool:
        return any(numbers != RAISED for *_, numbers in self._ids)

    def count_waiting(self) -> int:
        """Returns how many settings of the present round are untried. It is 0 at the end."""
        if self.best is None and not self._waiting:
            defaults = self.pairing.optimizer.defaults
            first, nearest = self._space.with_defaults(defaults), self._space.nearest_to(defaults)
            self._waiting = next_settings(
                self._space, self.settings, self._badness, self.budget.trials, first, nearest
            )
        return len(self._waiting)

    def take(self, count: int) -> list[Wanted]:
        """Returns the trials of the next `count` settings. Call `judge` once they are done."""
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return [trial for each in taken for trial in self.tuning(self._add(each))]

    def judge(self, records: Mapping[TrialId, Record]) -> None:
        for index in range(len(self._badness), len(self.settings) * bool(self._space.free)):
            found = [records[each] for each in self._trial_ids(index, self._tuning_seeds)]
            # The labels settle a last tie, so that the order of trying does not.
            _, text, numbers = self._ids[index]
            failures, *means = self._aim.badness(found)
            self._badness.append((failures + (numbers == RAISED), *means, text))

    def conclude(self) -> None:
        """Chooses the best setting so far, and warns if the space looks wrong."""
        if self.best is not None:
            return
        self.best = self._badness.index(least := min(self._badness))
        if self._stored and len(self._stored["settings"]) == len(self.settings):
            self.best, self._method = self._stored["best"], self._stored.get("method", "")
        where = f"{self.pairing.optimizer} on {self.pairing.task.name!r}, for {self.length} steps,"
        self.pairing.report_failures(self.settings, self.length)
        best = self.settings[self.best]
        if least[0] >= self.budget.tuning_seeds:
            warn(f"{where} failed at every setting. Try smaller steps.")
        elif not self._waiting and (
            names := still_improving_at_an_edge(self._space, self.settings, self._badness)
        ):
            self.labels = self.labels | {"cut_off": names}
            values = " and ".join(f"{name} = {best[name]:g}" for name in names)
            warn(f"{where} did best with {values}, at the edge of its space. Widen that.")

    def tuning(self, index: int) -> list[Wanted]:
        return self._wanted(index, self._tuning_seeds, False)

    def confirming(self) -> list[Wanted]:
        seeds = range(0 if self.best is None else self.budget.seeds)
        return self._wanted(self.best or 0, seeds, self.budget.alone) if seeds else []

    def described(self) -> dict[str, Any]:
        """Returns the search as a folder's index holds it."""
        pairs = zip(self._ids, self.settings, strict=True)
        about = self._about() | {
            "full_length": self.pairing.task.usual.given.steps,
            "seeds": self.budget.seeds,
            "alone": self.budget.alone,
            "best": self.best,
            "settings": [
                {"setting": self._space.labels(setting), "version": version, "numbers": numbers}
                for (version, _, numbers), setting in pairs
            ],
            "task_ids": sorted(self._reuse.task_ids) if self._reuse else [],
        }
        method = {"method": self._method} if self._method else {}
        return about | method | self.pairing.task.protocol.described() | self.labels

    @property
    def _tuning_seeds(self) -> range:
        return range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + self.budget.tuning_seeds)

    def _about(self) -> dict[str, Any]:
        return {
            "task": self.pairing.task.name,
            "optimizer": self.pairing.optimizer.name,
            "length": self.length,
            "space": self._space.described(),
            "tuning_seeds": self.budget.tuning_seeds if self._space.free else 0,
        }

    def _finished_earlier(self) -> dict[str, Any] | None:
        """Returns the folder's finished search that this one would repeat, or `None`.

        Its settings are reused as they are, so that neither a new method nor round-off reruns it. A
        shorter search from release 0.4.0 is extended.
        """
        wanted = min(self.budget.trials, self._space.size)
        for search in (
            self._reuse.finished_searches(self._aim) if self._reuse and self._space.free else ()
        ):
            count, about = len(search["settings"]), self._about()
            spaces = (in_any_order(each.pop("space")) for each in (dict(search), about))
            is_same = next(spaces) == next(spaces) and search | about == search
            if is_same and (count == wanted or (count < wanted and "method" not in search)):
                ids = (
                    self._identify(self._space.from_labels(x["setting"]))
                    for x in search["settings"]
                )
                if all(
                    own == (x["version"], x["numbers"])
                    for own, x in zip(ids, search["settings"], strict=True)
                ):
                    return search
        return None

    def _identify(self, setting: Setting) -> tuple[str, str]:
        # With no folder, a trial needs only to be told from those of other pairings.
        version = repr((self.pairing.task.name, self.pairing.optimizer.name))
        if self.pairing.place_if_built(setting, self.length) is None:
            return self._reuse.version if self._reuse else version, RAISED
        return self._reuse.identify(setting, self.length) if self._reuse else (version, "")

    def _add(self, setting: Setting) -> int:
        version, numbers = self._identify(setting)
        self.settings.append(setting)
        self._ids.append((version, self._space.text(setting), numbers))
        return len(self.settings) - 1

    def _trial_ids(self, index: int, seeds: range, alone: bool = False) -> list[TrialId]:
        return [TrialId(*self._ids[index], self.length, seed, alone) for seed in seeds]

    def _wanted(self, index: int, seeds: range, alone: bool) -> list[Wanted]:
        setting, reuse = self.settings[index], self._reuse
        placed, notes = self.pairing.place_if_built(setting, self.length), dict[str, Any]()
        if reuse:
            notes = {"task_id": reuse.task_id}
            notes |= {"evidence": reuse.evidence(setting, self.length)} if placed else {}
        return [
            Wanted(x, self.pairing, placed, notes) for x in self._trial_ids(index, seeds, alone)
        ]
