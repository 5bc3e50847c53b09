"""What the engine needs of a method."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from sqnjax.core._arrays import Array, update_if
from sqnjax.core._point import Point
from sqnjax.core._records import History
from sqnjax.core._types import PyTree
from sqnjax.fitting.engine._attempt import Attempt, Limits
from sqnjax.fitting.engine._starts import Start
from sqnjax.fitting.objective import Objective

AttemptAndState = tuple[Attempt, Any]  # the state is the method's own


@dataclasses.dataclass(frozen=True)
class Method:
    """A curvature model, a step rule and a sampling rule, as a pytree with pure functions."""

    objective: Objective
    limits: Limits

    def start(self, start: Start) -> AttemptAndState:
        raise NotImplementedError

    def step(self, attempt: Attempt, state: Any) -> AttemptAndState:
        raise NotImplementedError

    def apply_limits(self, attempt: Attempt, state: Any) -> Attempt:
        """Ends the attempt if it has met its tolerance, or cannot afford another step."""
        raise NotImplementedError

    def identify(self, attempt: Attempt, state: Any) -> list[Array]:
        """Values of the objective, which show whether a saved state is of this problem."""
        raise NotImplementedError

    def state_at(self, attempt: Attempt, start: Start) -> Any:
        """A fresh state, for a method that is to follow another. It evaluates nothing."""
        raise NotImplementedError

    def take_over(self, attempt: Attempt, state: Any) -> AttemptAndState:
        """From the point that another method has reached."""
        raise NotImplementedError

    def evaluate_again(self, attempt: Attempt, state: Any) -> Point:
        """The attempt's point, in the way that it was evaluated before."""
        raise NotImplementedError

    def reopened(self, point: Point, state: Any) -> Any:
        """The state, going on from this point, with nothing known of whether it is the answer."""
        raise NotImplementedError

    def conclude(self, attempt: Attempt, state: Any) -> Attempt:
        """Whatever is left to do once the attempt has ended."""
        return attempt

    def only_if(
        self, condition: Array, stage: Callable[..., AttemptAndState], *now: Any
    ) -> AttemptAndState:
        """`stage(self, attempt, state)` if the condition holds, else the attempt and the state."""
        return update_if(condition, lambda now: stage(self, *now), now)


class State(NamedTuple):
    attempt: Attempt
    method: PyTree
    history: History
    free_steps: Array  # in a row, that cost no calls
