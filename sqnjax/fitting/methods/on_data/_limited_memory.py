"""The base of the two methods for many parameters: their state, and their final check.

That check is a Newton step by conjugate gradients, in place of one of the method's own.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, norm
from sqnjax.core._point import BEYOND_ROUND_OFF, Point
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Start
from sqnjax.fitting.methods import _krylov
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._final_check import Check, review
from sqnjax.steps._projected_descent import projected_search
from sqnjax.steps._region import Region

# A predicted gain this many times below the target is likely to pass the final check.
_FINISHED = 100
# The solve ends at this share of the loss. Going on to ε² would double its cost in float64.
_LEAST_RESIDUAL = 1e-22


class LimitedState(NamedTuple):
    curvature: PyTree
    key: Array  # This key draws the batches. It is `None` if there are none.
    idle: Array  # This counts the latest steps or rounds in a row that gained nothing.
    due: Array  # This says whether the next step is a Newton step.
    check: Check


@dataclasses.dataclass(frozen=True)
class LimitedMemory(OnData):
    most_idle: ClassVar[int]  # After this many idle steps, the method counts as stuck.

    def model(self, initial_curvature: Any = 1.0) -> CurvatureModel:
        raise NotImplementedError

    def descend(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        """Takes a step or a round of steps, and notes whether the final check is due."""
        raise NotImplementedError

    def after_newton_step(self, attempt: Attempt) -> Attempt:
        return attempt

    def start(self, start: Start) -> AttemptAndState:
        attempt = self.first_attempt(start)
        return self.take_over(attempt, self.state_at(attempt, start))

    def state_at(self, attempt: Attempt, start: Start) -> LimitedState:
        xp, point = start.xp, attempt.point
        # With this curvature, a full step would move x by its own length, or by 1 if that is more.
        gamma = norm(point.gradient) / xp.maximum(norm(point.x), 1)
        model = self.model(xp.where((gamma > 0) & xp.isfinite(gamma), gamma, 1))
        due = ~point.gradient.any()
        return LimitedState(model.init(point.x), None, xp.int32(0), due, Check.none(point))

    def take_over(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        return attempt, state

    def step(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        checks = state.due & (_products_left(self, attempt) >= _krylov.LEAST_PRODUCTS)
        # With no way to check the answer, steps that gain nothing would only use up the budget.
        is_stuck = state.due & (state.idle >= self.most_idle)
        attempt = attempt.end_if(is_stuck & ~checks, Ending.BUDGET)
        attempt, state = self.only_if(checks, _newton_step, attempt, state)
        return self.only_if(~checks & attempt.going, type(self).descend, attempt, state)

    def identify(self, attempt: Attempt, state: LimitedState) -> list[Array]:
        return self.values_up_to(attempt, attempt.point.x)

    def reopened(self, point: Point, state: LimitedState) -> LimitedState:
        return state._replace(check=Check.none(point))

    def is_finished(self, gain: Array, resolution: Resolution) -> Array:
        return (gain <= resolution.target / _FINISHED) & (self.limits.tolerance is None)


def _newton_step(method: LimitedMemory, attempt: Attempt, state: LimitedState) -> AttemptAndState:
    xp, here, objective = namespace(attempt.point.x), attempt.point, method.objective
    learned = functools.partial(method.model().precondition, state.curvature)
    total = objective.total

    def aims(attempt: Attempt) -> tuple[Array, Array]:
        negligible = Resolution.at(objective, attempt, here).negligible
        least = max(objective.eps**2 / 16, _LEAST_RESIDUAL)
        return negligible, least * xp.maximum(abs(here.value), negligible)

    face, most = objective.constraints.face(here), _products_left(method, attempt)
    attempt, direction, findings = _krylov.newton_step(
        objective, total, learned, attempt, aims, most, face.held, state.check.idle
    )
    resolution = Resolution.at(objective, attempt, here)
    line = objective.point, objective.constraints, face.box, here, direction
    move = projected_search(
        *line, round_off=resolution.round_off, max_evaluations=method.passes_left(attempt)
    )
    attempt = attempt.spend(move.evaluations * total)._replace(steps=attempt.steps + 1)
    attempt = choose(move.end.value <= attempt.first.value, attempt.move_to(move.end), attempt)

    # After a clear fall the method's own steps go on, since Newton steps would double the calls.
    due = here.value - attempt.point.value <= BEYOND_ROUND_OFF * resolution.round_off
    attempt = method.limits.apply_tolerance(attempt)
    attempt, check = review(method, attempt, state.check, findings, move, Region.around(here.x))
    state = state._replace(check=check, due=due, idle=0 * state.idle)
    return method.after_newton_step(attempt), state


def _products_left(method: OnData, attempt: Attempt) -> Array:
    """Returns the Hessian products that the budget allows, with room for a step after them."""
    return method.limits.affordable(attempt, method.objective.cost(method.objective.total, 1)) - 1
