"""One method that makes quick progress, and then another that finishes and judges the fit."""

import dataclasses
from typing import NamedTuple

import jax

from sqnjax.core._arrays import Array, namespace, update_if
from sqnjax.core._point import Point
from sqnjax.core._types import PyTree
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Method, Start


class InTurnState(NamedTuple):
    is_first: Array
    first: PyTree
    then: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InTurn(Method):
    """Two methods in turn. The second takes over when the first ends with `UNCONFIRMED`."""

    first: Method
    then: Method

    def start(self, start: Start) -> AttemptAndState:
        attempt, first = self.first.start(start)
        then = self.then.state_at(attempt, start)
        return attempt, InTurnState(start.xp.bool_(True), first, then)

    def step(self, attempt: Attempt, state: InTurnState) -> AttemptAndState:
        both = self.only_if(~state.is_first, _step_second, attempt, state)
        attempt, state = self.only_if(state.is_first, _step_first, *both)
        return self.only_if(attempt.ending == Ending.UNCONFIRMED, _hand_over, attempt, state)

    def apply_limits(self, attempt: Attempt, state: InTurnState) -> Attempt:
        return self.then.apply_limits(attempt, state.then)

    def identify(self, attempt: Attempt, state: InTurnState) -> list[Array]:
        return self.then.identify(attempt, state.then)

    def evaluate_again(self, attempt: Attempt, state: InTurnState) -> Point:
        method, own = (self.first, state.first) if state.is_first else (self.then, state.then)
        return method.evaluate_again(attempt, own)

    def reopened(self, point: Point, state: InTurnState) -> InTurnState:
        if state.is_first:
            return state._replace(first=self.first.reopened(point, state.first))
        return state._replace(then=self.then.reopened(point, state.then))

    def conclude(self, attempt: Attempt, state: InTurnState) -> Attempt:
        return self.then.conclude(attempt, state.then)


def _step_first(method: InTurn, attempt: Attempt, state: InTurnState) -> AttemptAndState:
    attempt, first = method.first.step(attempt, state.first)
    return attempt, state._replace(first=first)


def _step_second(method: InTurn, attempt: Attempt, state: InTurnState) -> AttemptAndState:
    attempt, then = method.then.step(attempt, state.then)
    return attempt, state._replace(then=then)


def _hand_over(method: InTurn, attempt: Attempt, state: InTurnState) -> AttemptAndState:
    xp = namespace(attempt.point.x)
    attempt = method.apply_limits(attempt._replace(ending=xp.int32(Ending.NOT_YET)), state)
    attempt, then = update_if(
        attempt.going, lambda now: method.then.take_over(*now), (attempt, state.then)
    )
    return attempt, InTurnState(~attempt.going, state.first, then)
