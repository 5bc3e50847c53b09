"""One optimizer on one task: its settings, sorted into as few compiled programs as they allow."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from sqnjax.core._warnings import warn
from sqnjax.runs._driver import Driver
from sqnjax.runs._families import Family
from sqnjax.runs._plan import Plan
from sqnjax.runs._task import Task
from sqnjax.runs._trainer import TracedOptimizer, TracedTask, Trainer
from sqnjax.runtime import _unstable
from sqnjax.runtime._placement import Placement
from sqnjax.runtime._traced import digest_of, traces_in
from sqnjax.studies._optimizers import Optimizer
from sqnjax.studies._spaces import Setting


class NamedTask:
    """A task with its traces, which all optimizers share."""

    def __init__(self, name: str, task: Task) -> None:
        self.name, self.given, self.plan = name, task, Plan.of(task)._replace(identity=object())
        self.traced = TracedTask.of(self.plan)
        assert self.traced.measure is not None
        self.metrics = set(self.traced.measure.result)

    @functools.cached_property
    def digest(self) -> str:
        """Of all that the task computes. It reads the data."""
        return digest_of(self.traced)


@dataclasses.dataclass(eq=False)
class Program:
    """The trials that can be lanes of one chunk. Its family grew around `setting` and `length`."""

    family: Family
    trainer: Trainer
    setting: Setting
    length: int
    digest: str  # of the optimizer there
    _drivers: dict[tuple[int, Placement], Driver] = dataclasses.field(default_factory=dict)

    def driver(self, lanes: int, placement: Placement) -> Driver:
        if (lanes, placement) not in self._drivers:
            self._drivers[lanes, placement] = Driver(self.trainer, lanes, placement)
        return self._drivers[lanes, placement]


class Placed(NamedTuple):
    """A setting, ready to run."""

    program: Program
    numbers: list[list[np.ndarray]]  # of its lane
    digest: str  # of the optimizer's traces, with all their numbers
    floats: list[float]  # those among its numbers, each once


class Pairing:
    """Making one builds and traces the optimizer, so a fault in it shows before anything runs."""

    def __init__(
        self, task: NamedTask, optimizer: Optimizer, lengths: list[int], warned: set[str]
    ) -> None:
        """`warned` holds the optimizers that the user knows to compile more than once."""
        self.task, self.optimizer, self.lengths, self._warned = task, optimizer, lengths, warned
        self.programs: list[Program] = []
        self._placed: dict[tuple[str, int], Placed] = {}
        self.place(optimizer.space.at([0.5] * len(optimizer.space.free)), lengths[-1])

    def place(self, setting: Setting, length: int) -> Placed:
        name = self.optimizer.space.text(setting), length * self.optimizer.takes_steps
        if name not in self._placed:
            traced = trace(self.task, self.optimizer, setting, length)
            program, member = self._program_for(traced, setting, length)
            numbers = [list(map(np.asarray, each.varying)) for each in member]
            scalars = (x for each in traced for x in each.numbers if isinstance(x, np.ndarray))
            floats = {float(x) for x in scalars if x.dtype.kind == "f" and x.shape == ()}
            finite = sorted(filter(np.isfinite, floats))
            self._placed[name] = Placed(program, numbers, digest_of(traced), finite)
        return self._placed[name]

    def _program_for(
        self, traced: TracedOptimizer, setting: Setting, length: int
    ) -> tuple[Program, TracedOptimizer]:
        # What a callback returns may depend on the setting, and no trace would show it.
        for program in [] if asks_the_host(traced) else self.programs:
            if (member := program.family.member(traced)) is not None:
                return program, member
        varied = [(each, length) for each in self.optimizer.space.variations(setting)]
        varied += [(setting, x) for x in self.lengths if x != length and self.optimizer.takes_steps]
        varied += [(each.setting, each.length) for each in self.programs[-1:]]
        family = Family.around(traced, (trace(self.task, self.optimizer, *x) for x in varied))
        trainer = Trainer(self.task.traced, family.template, by_lane=True)
        self.programs.append(
            program := Program(family, trainer, setting, length, digest_of(traced))
        )
        if len(self.programs) > 1 and self.optimizer.name not in self._warned:
            self._warn_of(program)
        return program, family.template

    def _warn_of(self, new: Program) -> None:
        first, space = self.programs[0], self.optimizer.space
        if [x.code for x in new.family.template] == [x.code for x in first.family.template]:
            return  # the two cannot share a chunk, but they do share what is compiled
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
            x for x, at in changed.items() if not member(trace(self.task, self.optimizer, *at))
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
        error.add_note(f"This came from {optimizer} on the task {task.name!r}.")
        raise


def asks_the_host(tree: Any) -> bool:
    """Whether any trace in the tree uses the result of a callback, which cannot be seen into."""
    return any(_unstable.calls_the_host(x.code.trace, for_a_value=True) for x in traces_in(tree))
