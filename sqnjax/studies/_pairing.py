"""One optimizer on one task: its settings, sorted into as few compiled programs as they allow."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh

from sqnjax.core._warnings import warn
from sqnjax.runs._chunks import ChunkPrograms
from sqnjax.runs._families import Family
from sqnjax.runs._task import Task
from sqnjax.runs._trainer import StagedTask, Trainer
from sqnjax.runtime._closures import differences
from sqnjax.studies._optimizers import Optimizer
from sqnjax.studies._spaces import Setting


@dataclasses.dataclass(eq=False)
class Program:
    """The trials that can be lanes of one chunk."""

    task: Task
    family: Family
    trainer: Trainer
    _compiled: dict[int, ChunkPrograms] = dataclasses.field(default_factory=dict)

    def compiled(self, width: int, mesh: Mesh | None) -> ChunkPrograms:
        if width not in self._compiled:
            numbers = self.family.numbers_of(self.family.template) or []
            self._compiled[width] = ChunkPrograms(self.trainer, numbers, width, mesh)
        return self._compiled[width]


class Pairing:
    """Making one builds and traces the optimizer, so a fault in it shows before anything runs."""

    def __init__(
        self,
        name: str,
        task: Task,
        staged: StagedTask,
        optimizer: Optimizer,
        lengths: list[int],
        said: set[tuple[str, str]],
    ) -> None:
        """`said` holds the optimizers and settings that the user has been warned of."""
        self.name, self.task, self.staged = name, task, staged
        self.optimizer, self.lengths, self._said = optimizer, lengths, said
        self.programs: list[Program] = []
        self.place(optimizer.space.at([0.5] * len(optimizer.space.free)), task.steps)

    def place(self, setting: Setting, length: int) -> tuple[Program, list[np.ndarray]]:
        """The program that runs this setting, and the numbers of its lane."""
        built = self.optimizer.build(setting, length)
        for program in self.programs:
            if (numbers := program.family.numbers_of(built)) is not None:
                return program, numbers
        self.programs.append(program := self._program_around(built, setting, length))
        return program, program.family.numbers_of(built) or []

    def _program_around(self, built: Any, setting: Setting, length: int) -> Program:
        build, space = self.optimizer.build, self.optimizer.space
        varied = {
            name: [build(each, length) for each in space.variations(setting, name)]
            for name in space.free
        }
        if self.optimizer.takes_steps:
            varied["steps"] = [build(setting, each) for each in self.lengths if each != length]

        def traced(names: Any) -> Program:
            family = Family.around(built, [each for name in names for each in varied[name]])
            return Program(self.task, family, Trainer.of(self.task, self.staged, family))

        def can_trace(name: str) -> bool:
            try:
                return bool(traced([name]))
            except (
                Exception
            ):  # a branch on a traced number, or a shape from one, fails in many ways
                return False

        static = [x for x in varied if any(differences(built, each) is None for each in varied[x])]
        try:
            program = traced(varied)
        except Exception:
            self._explain_if_broken(lambda: traced([]))
            untraceable = [name for name in varied if not can_trace(name)] or list(varied)
            program = traced([name for name in varied if name not in untraceable])
            static += untraceable
        self._say_once(static)
        return program

    def _explain_if_broken(self, trace: Any) -> None:
        try:
            trace()
        except Exception as error:
            error.add_note(f"This came from {self.optimizer} on the task {self.name!r}.")
            raise error from None

    def _say_once(self, names: list[str]) -> None:
        new = [x for x in dict.fromkeys(names) if (self.optimizer.name, x) not in self._said]
        self._said.update((self.optimizer.name, name) for name in new)
        if new:
            warn(
                f"In {self.optimizer}, {' and '.join(new)} must be static, so the optimizer "
                "compiles again for each value."
            )
