"""The interface that a fitting method offers to the engine."""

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

AttemptAndState = tuple[Attempt, Any]  # Each method has its own kind of state.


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
        """Returns values of the objective, which show whether a saved state is of this problem."""
        raise NotImplementedError

    def state_at(self, attempt: Attempt, start: Start) -> Any:
        """Returns a fresh state, for a method that is to follow another. It evaluates nothing."""
        raise NotImplementedError

    def take_over(self, attempt: Attempt, state: Any) -> AttemptAndState:
        """Returns the attempt and the state, set to go on from where another method stopped."""
        raise NotImplementedError

    def evaluate_again(self, attempt: Attempt, state: Any) -> Point:
        """Evaluates the loss and gradient at the current point again, on the same rows or draws."""
        raise NotImplementedError

    def reopened(self, point: Point, state: Any) -> Any:
        """Returns the state ready to continue from this point, as if the fit had not yet ended."""
        raise NotImplementedError

    def conclude(self, attempt: Attempt, state: Any) -> Attempt:
        """Returns the attempt after any checks that the method makes once its steps have ended."""
        return attempt

    def only_if(
        self, condition: Array, stage: Callable[..., AttemptAndState], *now: Any
    ) -> AttemptAndState:
        """Returns `stage(self, *now)` if the condition holds, or else `now`."""
        return update_if(condition, lambda now: stage(self, *now), now)


class State(NamedTuple):
    attempt: Attempt
    method: PyTree
    history: History
    free_steps: Array  # This counts the latest steps in a row that cost no oracle calls.
