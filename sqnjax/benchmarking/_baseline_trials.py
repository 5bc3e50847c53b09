"""Decides which stored trials of the baselines are valid here, and plans tuning for the rest."""

import contextlib
from collections.abc import Mapping

from sqnjax.benchmarking import _evidence
from sqnjax.benchmarking._baselines import BASELINES, REFERENCE
from sqnjax.benchmarking._evidence import Evidence
from sqnjax.benchmarking._stored import StoredTrials, timed
from sqnjax.core._warnings import warn
from sqnjax.studies._arguments import checked_optimizers
from sqnjax.studies._call import Call
from sqnjax.studies._optimizers import Optimizer, read_optimizers
from sqnjax.studies._spaces import Space
from sqnjax.studies._trials import Record, TrialId
from sqnjax.studies.judging._verdict import listed
from sqnjax.studies.running import _index
from sqnjax.studies.running._pairing import NamedTask, Pairing
from sqnjax.studies.running._progress import Progress
from sqnjax.studies.running._scheduler import Scheduler
from sqnjax.studies.searching._tuning import Budget, Search
from sqnjax.tasks._suite import MEMBERS, VERSION

KEY = 0, 2014  # This is the raw data of the random key of all runs.
BUDGET = Budget(trials=16, tuning_seeds=2, seeds=10, alone=False)

# AdamW is also tuned at these multiples of a task's length, to say what a final value is worth.
_SHORTER, _LONGER = (1 / 8, 1 / 4, 1 / 2), (2, 4, 8)
# The longer runs cost as much as all the others together, so they get one tuning seed.
_BUDGET_FOR_LONGER = BUDGET._replace(tuning_seeds=1)
_PROTOCOL = {
    "key": list(KEY),
    "budgets": [list(BUDGET), list(_BUDGET_FOR_LONGER)],
    "lengths": [*_SHORTER, *_LONGER],
}

# AdamW at this setting checks each task by its first steps, and times it by two runs.
_TIMER_SPACE = Space({"learning_rate": [0.02], "weight_decay": [0.1], "b2": [0.999]})
_TIMER = Optimizer(f"{REFERENCE}, timed", BASELINES[REFERENCE][0], _TIMER_SPACE, takes_steps=True)
_TIMER_BUDGET = BUDGET._replace(seeds=2)


class BaselineTrials:
    """The baselines of one call. Call `missing` first, and `stored` after its searches."""

    def __init__(
        self, tasks: list[NamedTask], baselines: list[Optimizer], are_of_the_suite: bool
    ) -> None:
        self._tasks, self._baselines = tasks, baselines
        self._of_the_suite = {x.name for x in tasks if are_of_the_suite or _is_of_the_suite(x)}
        self.timers = [Pairing(each, _TIMER, [each.given.steps], set()) for each in tasks]
        self._timing: dict[str, Search] = {}  # The keys are the tasks' names.
        # Each task's file, with only the searches that hold here.
        self._files: dict[str, StoredTrials] = {}
        self._of_tasks: dict[str, Evidence] = {}
        self._of_baselines: dict[str, Evidence] = {}

    def missing(self, call: Call, scheduler: Scheduler, shown: Progress) -> list[Search]:
        """Checks the stored trials, and returns the searches of those that must run again."""
        shown.announce("checking the stored baselines")
        self._timing = {
            each.task.name: call.searches(each, _TIMER_BUDGET, scheduler)[0] for each in self.timers
        }
        self._gather_evidence(scheduler)
        searches, reasons, warned = [], dict[str, list[str]](), set[str]()
        for task in self._tasks:
            stored, is_ours = self._usable(task.name), task.name in self._of_tasks
            kept = {each["optimizer"] for each in stored.searches} if stored else set()
            labels = {
                "is_baseline": True,
                "regimes": list(MEMBERS[task.name].regimes) if is_ours else [],
                "measures": MEMBERS[task.name].metric if is_ours else "",
            }
            for optimizer in (each for each in self._baselines if each.name not in kept):
                for each in _searches(call, scheduler, task, optimizer, warned):
                    each.labels = labels
                    searches.append(each)
            if stored:
                self._files[task.name] = stored._replace(
                    searches=[x | labels for x in stored.searches]
                )
            if again := [name for name in self._ours() if name not in kept]:
                reasons.setdefault(_reason(stored, is_ours, again), []).append(task.name)
        for reason, names in reasons.items():
            warn(reason.format(tasks=listed(names)))
        return searches

    @property
    def timings(self) -> list[Search]:
        """The searches that time AdamW on this machine, since stored trials have no seconds."""
        return [self._timing[task] for task in self._files]

    def stored(self, records: Mapping[TrialId, Record]) -> tuple[list[_index.Search], list[Record]]:
        """Returns the searches and trials that hold here, with AdamW's seconds on this machine."""
        searches, trials = [], []
        for timing, stored in zip(self.timings, self._files.values(), strict=True):
            here = {"task_ids": timing.described()["task_ids"], "stored": VERSION}
            runs = [records[each.id] for each in timing.confirming()]
            searches += [each | here for each in stored.searches]
            trials += [
                timed(each, runs) if each["optimizer"] == REFERENCE else each
                for each in stored.trials
            ]
        return searches, trials

    def to_store(
        self, task: str, searches: list[_index.Search], trials: list[Record]
    ) -> StoredTrials:
        return StoredTrials(_PROTOCOL, self._of_tasks[task], self._of_baselines, searches, trials)

    def _ours(self) -> dict[str, Optimizer]:
        """Returns the baselines that are sqnjax's own, unchanged."""
        own = {each.name: each for each in checked_optimizers(read_optimizers(BASELINES))}
        return {each.name: each for each in self._baselines if own.get(each.name) == each}

    def _gather_evidence(self, scheduler: Scheduler) -> None:
        timers = [each for each in self.timers if each.task.name in self._of_the_suite]
        # All the programs compile side by side, before the first is waited for.
        scheduler.prepare([x for each in timers for x in self._timing[each.task.name].confirming()])
        self._of_tasks = {x.task.name: _evidence.of_task(x, scheduler) for x in timers}
        ours = self._ours() if timers else {}
        self._of_baselines = {name: _evidence.of_baseline(each) for name, each in ours.items()}

    def _usable(self, task: str) -> StoredTrials | None:
        """Returns the task's file with the baselines that agree, or `None` if the task does not."""
        stored = StoredTrials.read(task) if task in self._of_tasks else None
        if not stored or stored.protocol != _PROTOCOL:
            return None
        if not _evidence.is_same_task(stored.task, self._of_tasks[task]):
            return None
        names = {
            name
            for name, now in self._of_baselines.items()
            if name in stored.baselines and _evidence.is_same_baseline(stored.baselines[name], now)
        }
        return stored._replace(
            searches=[each for each in stored.searches if each["optimizer"] in names],
            trials=[each for each in stored.trials if each["optimizer"] in names],
        )


def _is_of_the_suite(task: NamedTask) -> bool:
    """Returns whether the task is exactly the one that the suite makes here under its name."""
    # A user's own task must not need the extra that holds the suite's data.
    with contextlib.suppress(ModuleNotFoundError):
        if task.name in MEMBERS:
            return (
                task.digest == NamedTask(task.name, MEMBERS[task.name].make(), task.protocol).digest
            )
    return False


def _searches(
    call: Call, scheduler: Scheduler, task: NamedTask, optimizer: Optimizer, warned: set[str]
) -> list[Search]:
    steps = task.given.steps
    if optimizer.name != REFERENCE:
        return call.searches(Pairing(task, optimizer, [steps], warned), BUDGET, scheduler)
    shorter = sorted({steps, *(max(round(each * steps), 1) for each in _SHORTER)})
    longer = [each * steps for each in _LONGER]
    usual = Pairing(task, optimizer, shorter, warned)
    lengthened = Pairing(task.lengthened(longer[-1]), optimizer, longer, warned)
    return [
        *call.searches(usual, BUDGET, scheduler),
        *call.searches(lengthened, _BUDGET_FOR_LONGER, scheduler),
    ]


def _reason(stored: StoredTrials | None, is_of_the_suite: bool, names: list[str]) -> str:
    """Returns the warning that these baselines must run again, with `{tasks}` left to fill in."""
    if not is_of_the_suite:
        cause = "No trials are stored for {tasks} as given"
    elif stored is None:
        cause = "The data or the first steps of {tasks} differ here from the stored ones"
    else:
        cause = "Some baselines take other steps here than the stored ones did on {tasks}"
    return f"{cause}, so {listed(names)} will be tuned there too. That takes much longer."
