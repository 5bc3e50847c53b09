"""What the engine needs of a method."""

import dataclasses
from typing import Any, NamedTuple

from sqnjax.core._arrays import Array
from sqnjax.core._records import History
from sqnjax.core._types import PyTree
from sqnjax.fitting.engine._attempt import Attempt, Limits
from sqnjax.fitting.engine._starts import Start
from sqnjax.fitting.objective import Objective


@dataclasses.dataclass(frozen=True)
class Method:
    """A curvature model, a step rule and a sampling rule, as a pytree with pure functions."""

    objective: Objective
    limits: Limits

    def start(self, start: Start) -> tuple[Attempt, Any]:
        raise NotImplementedError

    def step(self, attempt: Attempt, state: Any) -> tuple[Attempt, Any]:
        raise NotImplementedError

    def apply_limits(self, attempt: Attempt, state: Any) -> Attempt:
        """Ends the attempt if it has met its tolerance, or cannot afford another step."""
        raise NotImplementedError

    def identify(self, attempt: Attempt, state: Any) -> list[Array]:
        """Values of the objective, which show whether a saved state is of this problem."""
        raise NotImplementedError

    def conclude(self, attempt: Attempt, state: Any) -> Attempt:
        """Whatever is left to do once the attempt has ended."""
        return attempt


class State(NamedTuple):
    attempt: Attempt
    method: PyTree
    history: History
