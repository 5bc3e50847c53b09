"""Optimizers whose traces differ only in numbers, and so can share a compiled program.

Each is built with plain values and traced at once, so its trace is what it computes alone,
whatever its factory does. It joins a family only if every other number equals the family's.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from sqnjax.runs._plan import RunPlan
from sqnjax.runs._trainer import TracedOptimizer, TracedTask
from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._traced import Places, Traced, traces_in


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The optimizers that equal `template` but for its varying numbers."""

    template: TracedOptimizer
    groups: list[list[Places]]  # For each trace, the places of each varying number.

    @classmethod
    def around(cls, first: TracedOptimizer, others: Iterable[TracedOptimizer]) -> "Family":
        """Returns the family of `first` that holds as many of `others` as it can."""
        alike = [first, *(each for each in others if _operations(each) == _operations(first))]
        return cls.of(
            first, [_varying_places(traces) for traces in zip(*map(traces_in, alike), strict=True)]
        )

    @classmethod
    def of(cls, optimizer: TracedOptimizer, groups: list[list[Places]]) -> "Family":
        return cls(TracedOptimizer(*map(Traced.with_varying, traces_in(optimizer), groups)), groups)

    def member(self, optimizer: TracedOptimizer) -> TracedOptimizer | None:
        """Returns the optimizer in the form of the template, or `None` if it is no member."""
        if _operations(optimizer) != _operations(self.template):
            return None
        member = Family.of(optimizer, self.groups).template
        for given, own, ours in zip(
            *map(traces_in, (optimizer, member, self.template)), strict=True
        ):
            numbers = (given.numbers + own.captured, own.numbers + ours.captured)
            if own.code != ours.code or not all(map(_are_equal, *numbers)):
                return None
        return member


class OneOfAFamily(NamedTuple):
    """An optimizer for `run`, with the other settings that should share its compiled program."""

    build: Callable[[], Any]
    # This builds each of the other settings only when it is asked for.
    relatives: Callable[[], Iterable[Any]]
    families: list[Family]  # The families found so far, which all the settings share.

    def traced(self, plan: RunPlan, task: TracedTask) -> TracedOptimizer:
        own = TracedOptimizer.of(plan, task, self.build())
        if _programs.is_jit_disabled():
            return own
        for family in self.families:
            if (member := family.member(own)) is not None:
                return member
        others = (TracedOptimizer.of(plan, task, each) for each in self.relatives())
        self.families.append(Family.around(own, others))
        return self.families[-1].template


def _operations(optimizer: TracedOptimizer) -> list[Any]:
    return [(each.code.operations, each.code.structure) for each in traces_in(optimizer)]


def _varying_places(traces: tuple[Traced, ...]) -> list[Places]:
    """Returns the indices of the numbers that differ among the traces.

    Indices whose numbers are equal to each other in every trace form one group.
    """
    groups: dict[tuple[bytes, ...], list[int]] = {}
    for place, values in enumerate(zip(*(each.numbers for each in traces), strict=True)):
        is_key = jax.dtypes.issubdtype(
            values[0].dtype, jax.dtypes.prng_key
        )  # NumPy cannot stack keys.
        if not (is_key or all(_are_equal(values[0], each) for each in values[1:])):
            groups.setdefault(tuple(map(_unstable.digest_of, values)), []).append(place)
    return list(map(tuple, groups.values()))


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first is second or first.tobytes() == second.tobytes()
    return first is second or _unstable.digest_of(first) == _unstable.digest_of(second)
