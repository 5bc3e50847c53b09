"""Takes all searches through their rounds together, within the time allowed, and confirms."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sqnjax.core._warnings import warn
from sqnjax.storage._provenance import describe_machine, revision
from sqnjax.studies.running._progress import Progress
from sqnjax.studies.running._scheduler import Scheduler, Wanted
from sqnjax.studies.searching._tuning import Search


class SearchRounds:
    """All searches in step, so that a cluster has many chunks and a deadline cuts all alike."""

    def __init__(self, searches: list[Search], scheduler: Scheduler, shown: Progress) -> None:
        self._searches, self._scheduler, self._shown = searches, scheduler, shown
        self.machine = describe_machine() | {"code": {"revision": revision(Path.cwd())}}
        # The seconds of one trial's step, in the last round that ran any.
        self._seconds_per_step = 0.0

    def described(self) -> dict[str, Any]:
        searches = [each.described() for each in self._searches]
        return {"aim": self._scheduler.aim._asdict(), "searches": searches}

    def tune(self, deadline: float) -> None:
        """Runs the rounds.

        It ends early if one more, and then confirming, would pass the `deadline`.
        """
        searches = self._searches
        while waiting := {each: count for each in searches if (count := each.count_waiting())}:
            count = max(waiting.values())
            # With a deadline, all searches take the same few settings at a time.
            if math.isfinite(deadline):
                budget = searches[0].budget
                filling = max(self._scheduler.count_side_by_side() // budget.tuning_seeds, 1)
                count = min(filling, *waiting.values())
                steps = count * budget.tuning_seeds * sum(each.length for each in waiting)
                steps += budget.seeds * sum(each.length for each in searches)
                is_late = time.monotonic() + steps * self._seconds_per_step > deadline
                if is_late and all(each.has_a_usable_setting for each in waiting):
                    tried = max(len(each.settings) for each in waiting)
                    warn(f"max_seconds ended the tuning after {tried} settings for each optimizer.")
                    break
            self._complete([trial for each in waiting for trial in each.take(count)])
            for each in waiting:
                each.judge(self._scheduler.store.records)
        for each in searches:
            each.conclude()

    def confirm(self, others: Sequence[Search] = ()) -> None:
        """Runs the best settings on fresh seeds, in turn with those of any other searches."""
        self._complete([x for each in (*self._searches, *others) for x in each.confirming()])

    def _complete(self, wanted: list[Wanted]) -> None:
        scheduler, records = self._scheduler, self._scheduler.store.records
        # What cannot fit is refused before any file is made, even if it needs no tuning.
        scheduler.prepare(wanted + [x for each in self._searches for x in each.confirming()])
        self._shown.skip([each.id.length for each in wanted if each.id in records])
        if steps := sum(each.id.length for each in wanted if each.id not in records):
            scheduler.store.describe(self.described(), self.machine)
            began = time.monotonic()
            scheduler.complete(wanted)
            self._seconds_per_step = (time.monotonic() - began) / steps
