"""One optimizer on one task: its settings, sorted into as few compiled programs as they allow."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sqnjax.core._warnings import warn
from sqnjax.runs._driver import Driver
from sqnjax.runs._families import Family
from sqnjax.runs._plan import RunPlan
from sqnjax.runs._selection import affordable_steps
from sqnjax.runs._task import Task
from sqnjax.runs._trainer import TracedOptimizer, TracedTask, Trainer
from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._placement import Placement
from sqnjax.runtime._traced import digest_of, traces_in
from sqnjax.studies._optimizers import FactoryError, Optimizer
from sqnjax.studies._slips import numbers_as_strings
from sqnjax.studies._spaces import Setting
from sqnjax.studies.running._protocol import Protocol
from sqnjax.studies.searching._surrogate import spread_points

# A factory counts as broken once it has failed at this many settings all over its space.
_TRIES_TO_BUILD = 32


class NamedTask:
    """A task with its traces, which all optimizers share."""

    def __init__(self, name: str, task: Task, protocol: Protocol) -> None:
        self.name, self.given, self.protocol = name, task, protocol
        self.plan = RunPlan.of(task)._replace(identity=object())
        self.traced = TracedTask.of(self.plan)
        assert self.traced.measure is not None
        self.metrics = set(self.traced.measure.result)
        self.usual = self  # This is the task at its own length, by which a folder knows it.

    def lengthened(self, steps: int) -> "NamedTask":
        """Returns the task with room for longer runs, which are evaluated only at their ends."""
        longer = dataclasses.replace(self.given, steps=steps, record_every=steps)
        named = NamedTask(self.name, longer, self.protocol)
        named.usual = self
        return named

    def trainer(self, optimizer: TracedOptimizer) -> Trainer:
        return Trainer(self.traced, optimizer, self.protocol.budget, by_lane=True)

    @functools.cached_property
    def digest(self) -> str:
        """A digest of all that the task computes. Making it reads the data."""
        return digest_of(self.traced)


@dataclasses.dataclass(eq=False)
class Program:
    """A program whose trials can share a chunk. It was first traced at `setting` and `length`."""

    family: Family
    trainer: Trainer
    setting: Setting
    length: int
    digest: str  # The digest of the optimizer at that setting.
    _drivers: dict[tuple[int, Placement], Driver] = dataclasses.field(default_factory=dict)

    @property
    def has_compiled(self) -> bool:
        return bool(self._drivers)

    @functools.cached_property
    def optimizer_asks_the_host(self) -> bool:
        """Whether the optimizer uses a host callback's result, which its trace does not show."""
        return asks_the_host(self.trainer.optimizer)

    def driver(self, lanes: int, placement: Placement) -> Driver:
        if (lanes, placement) not in self._drivers:
            self._drivers[lanes, placement] = Driver(self.trainer, lanes, placement)
        return self._drivers[lanes, placement]


class Placed(NamedTuple):
    """A setting with the program that runs it."""

    program: Program
    numbers: list[list[np.ndarray]]  # The values of the program's varying numbers.
    digest: str  # The digest of the optimizer's traces, with all their numbers.
    steps: int | None  # The steps that the budget pays for, if there is a budget.


class Pairing:
    """One optimizer on one task. It is traced at once, so that a fault shows before any run."""

    def __init__(
        self, task: NamedTask, optimizer: Optimizer, lengths: list[int], warned: set[str]
    ) -> None:
        """Traces the optimizer. `warned` names those already known to compile more than once."""
        self.task, self.optimizer, self.lengths, self._warned = task, optimizer, lengths, warned
        self.programs: list[Program] = []
        self._placed: dict[tuple[str, int], Placed | FactoryError] = {}
        space = optimizer.space
        middle = space.at([0.5] * len(space.free))
        spread = map(space.at, spread_points(len(space.free), 1, _TRIES_TO_BUILD))
        others = itertools.chain([middle], space.variations(middle), spread)
        if not any(self.place_if_built(each, lengths[-1]) for each in others):
            self.place(middle, lengths[-1])

    def place(self, setting: Setting, length: int) -> Placed:
        """Returns the setting with its program, or raises the factory's `FactoryError`."""
        name = self.optimizer.space.text(setting), length * self.optimizer.takes_steps
        if name not in self._placed:
            try:
                self._placed[name] = self._newly_placed(setting, length)
            except FactoryError as error:
                self._placed[name] = error
        if isinstance(found := self._placed[name], FactoryError):
            raise found
        return found

    def place_if_built(self, setting: Setting, length: int) -> Placed | None:
        with contextlib.suppress(FactoryError):
            return self.place(setting, length)
        return None

    def report_failures(self, settings: list[Setting], length: int) -> None:
        """Warns once of the settings at which the factory fails, or raises if it fails at all."""
        failed = [each for each in settings if not self.place_if_built(each, length)]
        try:
            for each in failed[:1]:
                self.place(each, length)
        except FactoryError as error:
            if len(failed) == len(settings):
                raise
            if f"{self.optimizer} raised" not in self._warned:
                self._warned.add(f"{self.optimizer} raised")
                warn(f"{len(failed)} of {len(settings)} settings count as failed. {error}")

    def _newly_placed(self, setting: Setting, length: int) -> Placed:
        traced, steps = trace(self.task, self.optimizer, setting, length), None
        program, member = self._program_for(traced, setting, length)
        if self.task.protocol.budget is not None:
            trainer = self.task.trainer(member)
            steps = int(_programs.call(affordable_steps, trainer, np.zeros(2, np.uint32)))
            # Its schedule must end when the budget does.
            if self.optimizer.takes_steps and 0 < steps < length:
                traced = trace(self.task, self.optimizer, setting, steps)
                program, member = self._program_for(traced, setting, steps)
        numbers = [list(map(np.asarray, each.varying)) for each in traces_in(member)]
        return Placed(program, numbers, digest_of(traced), steps)

    def _traced_where_built(
        self, places: Iterable[tuple[Setting, int]]
    ) -> Iterator[TracedOptimizer]:
        for each in places:
            with contextlib.suppress(FactoryError):
                yield trace(self.task, self.optimizer, *each)

    def _program_for(
        self, traced: TracedOptimizer, setting: Setting, length: int
    ) -> tuple[Program, TracedOptimizer]:
        # What a callback returns may depend on the setting, and no trace would show it.
        for program in [] if asks_the_host(traced) else self.programs:
            if (member := program.family.member(traced)) is not None:
                return program, member
        varied = [(each, length) for each in self.optimizer.space.variations(setting)]
        shorter = [-(-length // 3)] if self.task.protocol.max_sfo_calls else []
        others = {*self.lengths, *shorter} - {length} if self.optimizer.takes_steps else ()
        varied += [(setting, each) for each in others]
        varied += [(each.setting, each.length) for each in self.programs[-1:]]
        family = Family.around(traced, self._traced_where_built(varied))
        trainer = self.task.trainer(family.template)
        self.programs.append(
            program := Program(family, trainer, setting, length, digest_of(traced))
        )
        if len(self.programs) > 1 and self.optimizer.name not in self._warned:
            self._warn_of(program)
        return program, family.template

    def _warn_of(self, new: Program) -> None:
        first, space = self.programs[0], self.optimizer.space
        ours, theirs = ([x.code for x in traces_in(each.family.template)] for each in (new, first))
        if ours == theirs:
            return  # The two cannot share a chunk, but they do share what is compiled.
        changed = {
            name: (first.setting | {name: x}, first.length) for name, x in new.setting.items()
        }
        changed = {
            x: at for x, at in changed.items() if space.text(at[0]) != space.text(first.setting)
        }
        if new.length != first.length and self.optimizer.takes_steps:
            changed["steps"] = first.setting, new.length
        member = first.family.member
        static = [
            x for x, at in changed.items() if not all(map(member, self._traced_where_built([at])))
        ]
        self._warned.add(self.optimizer.name)
        warn(
            f"In {self.optimizer}, {' and '.join(static or changed)} must be static, so the "
            "optimizer compiles again for each value."
        )


def trace(task: NamedTask, optimizer: Optimizer, setting: Setting, length: int) -> TracedOptimizer:
    """Builds the optimizer and traces it at once, before a factory can change what it reads."""
    built = optimizer.build(setting, length)
    try:
        return TracedOptimizer.of(task.plan, task.traced, built)
    except Exception as error:
        if advice := numbers_as_strings(optimizer.space):
            raise TypeError(f"{optimizer} failed, and its {advice}") from error
        error.add_note(f"This came from {optimizer} on the task {task.name!r}.")
        raise


def asks_the_host(tree: Any) -> bool:
    """Returns whether any trace in the tree uses a callback's result, which we cannot inspect."""
    return any(_unstable.calls_the_host(x.code.trace, for_a_value=True) for x in traces_in(tree))
