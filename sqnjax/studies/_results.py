"""The result of `study`. Every figure in it is a function of its trials."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sqnjax.core import _checks
from sqnjax.core._records import Status
from sqnjax.core._warnings import warn
from sqnjax.display._tables import as_html_table, as_text
from sqnjax.runs._training import Training
from sqnjax.studies import _slips
from sqnjax.studies._spaces import value_of
from sqnjax.studies._trials import TRAINING, Aim, Record, TrialId
from sqnjax.studies.judging import _leaderboard, _verdict
from sqnjax.studies.judging._curves import COSTS
from sqnjax.studies.judging._outcomes import UNLIKE_CHUNKS, Outcomes
from sqnjax.studies.reporting import _views
from sqnjax.studies.running import _index
from sqnjax.studies.running._folder import Folder

# This attribute holds the user's functions, so it is left out of pickles.
_RETRAININGS = "_retrainings"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of [`study`][sqnjax.study]. Its lists of dicts suit `pandas.DataFrame`.

    Attributes:
        trials: One dict per run: `task`, `optimizer`, `setting`, `seed`, `phase` ("tune" or
            "confirm"), `length`, `status`, `steps`, `sfo_calls`, `seconds`, `device`, and the last
            value of each metric. In a failed run, the study's metric is infinitely bad.
    """

    trials: list[dict[str, Any]]
    _about: dict[str, Any]  # It holds only plain values, so that a pickle outlasts our classes.

    @classmethod
    def load(cls, folder: Any, metric: str | None = None) -> "Study":
        """Returns the study in a folder, as far as it has come. It needs no code of the user's.

        Args:
            folder: The one given to `study`.
            metric: Which study, if the folder has one for each of several metrics. The default is
                that of the last call that finished. A benchmark opens as judged by "test".
        """
        opened = Folder(folder)
        if not opened.index["calls"]:
            raise FileNotFoundError(
                f"{opened.path} holds no study, or has lost which metric it is about. Pass the "
                "folder given to study, or make that call again."
            )
        shown = _index.shown(opened.index["calls"], opened.records, metric)
        found = gathered(shown | {"machines": opened.index["machines"]}, opened.records)
        is_ranked = found._outcomes.is_a_benchmark and not metric
        return found.reporting("test", False) if is_ranked else found

    @property
    def table(self) -> list[dict[str, Any]]:
        """One dict per task and optimizer, from the runs that confirm its best `setting`.

        It has the metric's `mean`, 95% interval `lower` to `upper`, and `median`; how many of the
        `seeds` have `failed`; and a run's mean `sfo_calls` and `seconds`.
        """
        return self._outcomes.table()

    @property
    def verdict(self) -> str:
        """Who wins, by how much, and who is level, in plain words.

        Two optimizers are level unless one leads by more than the luck of the seeds and of the
        tuning could explain. The verdict of a benchmark is about its newcomers.
        """
        outcomes = self._outcomes
        return (_leaderboard if outcomes.is_a_benchmark else _verdict).verdict(outcomes)

    @property
    def curves(self) -> list[dict[str, Any]]:
        """One dict per record of each run that confirms.

        It has `task`, `optimizer`, `length` and `seed`; the `steps`, `sfo_calls` and `seconds` so
        far; every metric; and the mean `training_loss` and `gradient_norm` of the batches since the
        last record, which cost no further gradient.
        """
        return self._outcomes.curves()

    def reporting(self, metric: str, maximize: bool | None = None) -> "Study":
        """Returns the same choices and runs, judged by another metric in every table and figure.

        Tune on a validation set, and report on a test set with this.

        Args:
            metric: Another name among those that every task's `evaluate` returns.
            maximize: Whether a higher value of it is better. By default that is read from how it
                moves with the study's own metric. If it rises as a loss falls, you must say.
        """
        outcomes = self._outcomes.finished()
        by_task = {
            task: [run for name in outcomes.on(task) for run in outcomes.full[task, name]["runs"]]
            for task in outcomes.tasks
        }
        for task, runs in by_task.items():
            if metric not in runs[0]["metrics"]:
                raise ValueError(
                    f"The task {task!r} has no metric {metric!r}. "
                    f"Pass one of {[*runs[0]['metrics']]}."
                )
        if maximize is None:
            maximize = _slips.is_higher_better(metric, by_task.values(), outcomes.aim)
        aim = Aim(metric, _checks.flag("maximize", maximize))
        for task, runs in by_task.items():
            _slips.warn_of_the_wrong_direction(task, runs, aim)

        def judged(row: dict[str, Any]) -> dict[str, Any]:
            if row["status"] != Status.DIVERGED and math.isfinite(row[metric]):
                return row
            return row | {"status": Status.DIVERGED, metric: aim.sign * math.inf}

        about = self._about | {"aim": aim._asdict(), "tuned_on": outcomes.tuned_on}
        return with_retraining(
            Study(list(map(judged, self.trials)), about), vars(self).get(_RETRAININGS)
        )

    def retrain(self, task: str | None = None, optimizer: str | None = None) -> Training:
        """Returns the first run that confirmed a best setting, trained again for its weights.

        Args:
            task: A task's name. It is needed only if there are several.
            optimizer: An optimizer's name. The default is the verdict's winner on that task.
        """
        outcomes = self._outcomes.finished()
        if (retrainings := vars(self).get(_RETRAININGS)) is None:
            raise ValueError(
                "A study that was loaded has none of your functions. Call sqnjax.study on its "
                "folder, which runs nothing again, and retrain from that result."
            )
        if (
            task := outcomes.tasks[0] if task is None and len(outcomes.tasks) == 1 else task
        ) not in outcomes.tasks:
            raise ValueError(f"task is {task!r}. Pass one of {outcomes.tasks}.")
        outcomes.require(
            optimizer := _verdict.winner(outcomes, [str(task)]) if optimizer is None else optimizer
        )
        return retrainings[task, optimizer]()

    def against(self, baseline: str) -> list[dict[str, Any]]:
        """Returns every other optimizer's results against this one's, on the same seeds.

        Returns:
            One dict per task and rival. `difference` is the rival's metric less the baseline's,
            with its 95% interval `lower` to `upper`. `speedup`, `speedup_sfo_calls` and
            `speedup_seconds` say how many times fewer steps, calls and seconds reach the
            baseline's final metric; each has a `_lower` and an `_upper`. If that is not `reached`,
            they are for the rival's final metric. `method` is "shorter runs" or "first crossing".
            `speedup_kind` says whether they are an "estimate", a "lower bound" or an "upper bound".
            With several tasks, a dict for each rival follows whose `task` is `None`. It has the
            geometric means over all of them, which may be of "mixed bounds". Against a benchmark's
            AdamW, `method` is mostly "shorter and longer runs". Seconds from unlike chunks or
            devices give NaN, and a `note` says so.
        """
        return self._outcomes.against(baseline)

    def profile(self, baseline: str, cost: str = "seconds") -> list[dict[str, Any]]:
        """Returns AlgoPerf's performance profile, for reaching each task's best final metric.

        Args:
            baseline: Any optimizer's name. The result is the same for all.
            cost: "steps", "sfo_calls" or "seconds".

        Returns:
            One dict per optimizer, with its `ratios` to each task's least cost, and its `score`:
            the area under its profile for ratios from 1 to 4, which is at best 1.
        """
        (outcomes := self._outcomes).require(baseline)
        if cost == "seconds" and (
            unlike := [x for x in outcomes.tasks if not outcomes.are_timed_alike(x, outcomes.on(x))]
        ):
            warn(f"The profile leaves out {unlike}. {UNLIKE_CHUNKS} Pass cost='steps'.")
        return outcomes.profile(_checked(cost))

    def plot(
        self,
        cost: str = "steps",
        *,
        training: str | None = None,
        optimizers: Sequence[str] | None = None,
    ) -> Any:
        """Returns a Matplotlib figure of the metric against "steps", "sfo_calls" or "seconds".

        Each task has a panel. A line is the median over the seeds that confirm, and its band
        spans the 10th to the 90th percentile. `training` may be "training_loss" or
        "gradient_norm", to draw that in place of the metric.

        The `optimizers` that you name are bold, and the others faint. By default all are bold, or
        in a benchmark the newcomers, AdamW and the best baseline.
        """
        from matplotlib import pyplot

        from sqnjax.studies.reporting._figures import curves

        if training not in (None, *TRAINING):
            raise ValueError(f"training is {training!r}. Pass one of {TRAINING}, or use reporting.")
        outcomes = self._outcomes.finished()
        names = [optimizers] if isinstance(optimizers, str) else optimizers
        for name in names or ():
            outcomes.require(name)
        return curves(outcomes, _checked(cost), pyplot.figure, training, names)

    def report(self, folder: Any, baseline: str | None = None) -> Path:
        """Writes a page that needs no other file, and its tables and figures for a paper.

        Args:
            folder: It gets `report.html`, tables as CSV, Markdown and LaTeX, and figures as PDF
                and PNG. They replace an earlier report's. Any other file in the way is an error.
            baseline: The optimizer to compare the others with. The default is the first.

        Returns:
            The path of the page.
        """
        from sqnjax.studies.reporting._report import write_report

        return write_report(self._outcomes.finished(), self.verdict, folder, baseline)

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.trials, self._about)

    def __repr__(self) -> str:
        return as_text(*self._summary()[:2])

    def _repr_html_(self) -> str:
        return as_html_table(*self._summary()[:2])

    def _summary(self) -> _views.View:
        outcomes = self._outcomes
        if outcomes.is_a_benchmark:
            return _leaderboard.leaderboard(outcomes, outcomes.tasks)
        return _views.results(outcomes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != _RETRAININGS}


def _checked(cost: str) -> str:
    if cost not in COSTS:
        raise ValueError(f"cost is {cost!r}. Pass one of {COSTS}.")
    return cost


def with_retraining(study: Study, ways: Mapping[Any, Callable[[], Training]] | None) -> Study:
    """Returns the study, which now knows how to retrain each task and optimizer."""
    vars(study)[_RETRAININGS] = ways
    return study


def gathered(
    index: dict[str, Any],
    records: Mapping[TrialId, Record],
    settings: list[list[dict[str, Any]]] | None = None,
) -> Study:
    """Returns the study of the trials that an index names. `settings` are their true values."""
    aim, trials, searches, all_labels = Aim(**index["aim"]), [], [], []
    for number, search in enumerate(index["searches"]):
        labels = [each["setting"] for each in search["settings"]]
        values = (
            settings[number]
            if settings
            else [{name: value_of(x) for name, x in each.items()} for each in labels]
        )
        best, confirming = search["best"], _index.confirming(search)
        named = [(at, x) for at in range(len(labels)) for x in _index.tuning(search, at)]
        for at, trial in [*named, *((best, each) for each in confirming)]:
            if trial in records:
                trials.append(aim.row(records[trial], values[at]))
                all_labels.append(labels[at])
        if confirming and all(each in records for each in confirming):
            about = {name: search[name] for name in search if name != "settings"}
            about |= {"setting": values[best], "labels": labels[best], "trials": len(values)}
            searches.append(about | {"runs": [records[each] for each in confirming]})
    return Study(trials, index | {"searches": searches, "labels": all_labels})
