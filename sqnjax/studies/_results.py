"""What `study` returns. Every figure in it is a function of its trials."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sqnjax.display._tables import as_html_table, as_text
from sqnjax.studies import _index, _views
from sqnjax.studies._folder import Folder
from sqnjax.studies._outcomes import Outcomes
from sqnjax.studies._speedups import COSTS
from sqnjax.studies._trials import Aim, Record, TrialId


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of [`study`][sqnjax.study]. Its lists of dicts suit `pandas.DataFrame`.

    Attributes:
        trials: One dict per run: `task`, `optimizer`, `setting`, `seed`, `phase` ("tune" or
            "confirm"), `length`, `status`, `steps`, `sfo_calls`, `seconds`, `device`, and the last
            value of each metric. In a failed run, the study's metric is infinitely bad.
    """

    trials: list[dict[str, Any]]
    _about: dict[str, Any]  # plain values, so that a pickle outlasts our classes

    @classmethod
    def load(cls, folder: Any, metric: str | None = None) -> "Study":
        """Returns the study in a folder, as far as it has come. It needs no code of the user's.

        Args:
            folder: The one given to `study`.
            metric: Which study, if the folder has one for each of several metrics. The default is
                that of the last call that finished.
        """
        opened = Folder(folder)
        if not opened.index["calls"]:
            raise FileNotFoundError(
                f"{opened.path} holds no study, or has lost which metric it is about. Pass the "
                "folder given to study, or make that call again."
            )
        shown = _index.shown(opened.index["calls"], opened.records, metric)
        return gathered(shown | {"machines": opened.index["machines"]}, opened.records)

    @property
    def table(self) -> list[dict[str, Any]]:
        """One dict per task and optimizer, from the runs that confirm its best `setting`.

        It has the metric's `mean`, 95% interval `lower` to `upper`, and `median`; how many of the
        `seeds` have `failed`; and a run's mean `sfo_calls` and `seconds`.
        """
        return self._outcomes.table()

    def against(self, baseline: str) -> list[dict[str, Any]]:
        """Every other optimizer against this one, on the same seeds.

        Returns:
            One dict per task and rival. `difference` is the rival's metric less the baseline's,
            with its 95% interval `lower` to `upper`. `speedup`, `speedup_sfo_calls` and
            `speedup_seconds` say how many times fewer steps, calls and seconds reach the
            baseline's final metric; each has a `_lower` and an `_upper`. If that is not `reached`,
            they are for the rival's final metric. `method` is "shorter runs" or "first crossing".
            With several tasks, a dict for each rival follows whose `task` is `None`. It has the
            geometric means.
        """
        return self._outcomes.against(baseline)

    def profile(self, baseline: str, cost: str = "seconds") -> list[dict[str, Any]]:
        """The performance profile of reaching the baseline's final metric, as in AlgoPerf.

        Args:
            baseline: An optimizer's name.
            cost: "steps", "sfo_calls" or "seconds".

        Returns:
            One dict per optimizer, with its `ratios` to each task's least cost, and its `score`:
            the area under its profile for ratios from 1 to 4, which is at best 1.
        """
        if cost not in COSTS:
            raise ValueError(f"cost is {cost!r}. Pass one of {COSTS}.")
        return self._outcomes.profile(baseline, cost)

    def plot(self, cost: str = "steps") -> Any:
        """The metric against "steps", "sfo_calls" or "seconds", as a Matplotlib figure.

        Each task has a panel. A line is the median over the seeds that confirm, and its band
        spans the 10th to the 90th percentile.
        """
        from matplotlib import pyplot

        from sqnjax.studies._figures import curves

        if cost not in COSTS:
            raise ValueError(f"cost is {cost!r}. Pass one of {COSTS}.")
        return curves(self._outcomes.finished(), cost, pyplot.figure)

    def report(self, folder: Any, baseline: str | None = None) -> Path:
        """Writes a page that needs no other file, and its tables and figures for a paper.

        Args:
            folder: It gets `report.html`, tables as CSV, Markdown and LaTeX, and figures as PDF
                and PNG.
            baseline: The optimizer to compare the others with. The default is the first.

        Returns:
            The path of the page.
        """
        from sqnjax.studies._report import write_report

        return write_report(self._outcomes.finished(), folder, baseline)

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.trials, self._about)

    def __repr__(self) -> str:
        return as_text(*_views.results(self._outcomes))

    def _repr_html_(self) -> str:
        return as_html_table(*_views.results(self._outcomes))


def gathered(
    index: dict[str, Any],
    records: Mapping[TrialId, Record],
    settings: list[list[dict[str, Any]]] | None = None,
) -> Study:
    """The trials that the index names. `settings` has each search's own values for the labels."""
    aim, trials, searches = Aim(**index["aim"]), [], []
    for number, search in enumerate(index["searches"]):
        values = settings[number] if settings else [each["setting"] for each in search["settings"]]
        for at, setting in enumerate(values):
            trials += [
                aim.row(records[x], setting) for x in _index.tuning(search, at) if x in records
            ]
        if (best := search["best"]) is not None:
            confirmed = [records[x] for x in _index.confirming(search) if x in records]
            trials += [aim.row(each, values[best]) for each in confirmed]
            if len(confirmed) == search["seeds"]:
                about = {name: search[name] for name in search if name != "settings"}
                labels = search["settings"][best]["setting"]
                extra = {"setting": values[best], "labels": labels, "trials": len(values)}
                searches.append(about | extra | {"runs": confirmed})
    return Study(trials, index | {"searches": searches})
