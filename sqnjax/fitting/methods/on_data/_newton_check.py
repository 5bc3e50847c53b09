"""The final check for many parameters: Newton steps by conjugate gradients."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from sqnjax.core._arrays import Array, choose, namespace, norm, update_if
from sqnjax.core._point import Point
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Start
from sqnjax.fitting.methods import _krylov
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._final_check import Check, review
from sqnjax.steps._projected_descent import projected_search
from sqnjax.steps._region import Region

_FINISHED = 100  # times below the target, a limited memory's gain is likely to pass the check
_VISIBLY = 1e3  # times the round-off: a loss that falls by more is still far from its minimum
_LEAST_RESIDUAL = 1e-22  # of the loss; solving on to ε² would double the cost in float64

Stage = Callable[..., AttemptAndState]


@dataclasses.dataclass(frozen=True)
class CheckedByNewton(OnData):
    """A limited-memory method. Its state has `curvature`, `due`, `check` and `blocked`.

    `due` says that the next step is a Newton step, and `blocked` marks the coordinates that such
    steps in a row have brought to an edge.
    """

    def model(self, initial_curvature: Any = 1.0) -> CurvatureModel:
        raise NotImplementedError

    def start(self, start: Start) -> AttemptAndState:
        attempt = self.first_attempt(start)
        return self.take_over(attempt, self.state_at(attempt, start))

    def identify(self, attempt: Attempt, state: Any) -> list[Array]:
        return self.values_up_to(attempt, attempt.point.x)

    def reopened(self, point: Point, state: Any) -> Any:
        return state._replace(check=Check.none(point))

    def first_curvature(self, point: Point) -> PyTree:
        """With which a full step would move x by its own length, or by 1 if that is more."""
        xp = namespace(point.x)
        gamma = norm(point.gradient) / xp.maximum(norm(point.x), 1)
        return self.model(xp.where((gamma > 0) & xp.isfinite(gamma), gamma, 1)).init(point.x)

    def is_finished(self, gain: Array, resolution: Resolution) -> Array:
        return (gain <= resolution.target / _FINISHED) & (self.limits.tolerance is None)

    def check_or_go_on(
        self, attempt: Attempt, state: Any, stuck: Array, check: Stage, go_on: Stage
    ) -> AttemptAndState:
        """The first stage if it is due and the budget pays for it, else the second."""
        checks = state.due & (_products_left(self, attempt) >= _krylov.LEAST_PRODUCTS)
        # With no way to check the answer, steps that gain nothing would only use up the budget.
        attempt = attempt.end_if(~checks & state.due & stuck, Ending.BUDGET)
        both = self.only_if(checks, check, attempt, state)
        return self.only_if(~checks & attempt.going, go_on, *both)


def unchecked(point: Point) -> tuple[Array, Check, Array]:
    """The last three fields of a fresh state."""
    return ~point.gradient.any(), Check.none(point), namespace(point.x).zeros_like(point.x, bool)


def step(method: CheckedByNewton, attempt: Attempt, state: Any) -> AttemptAndState:
    """Takes one Newton step and reviews it. It sets the state's `due`, `check` and `blocked`."""
    xp, here, objective = namespace(attempt.point.x), attempt.point, method.objective
    learned = functools.partial(method.model().precondition, state.curvature)
    total = objective.total

    def aims(attempt: Attempt) -> tuple[Array, Array]:
        negligible = Resolution.at(objective, attempt, here).negligible
        least = max(objective.eps**2 / 16, _LEAST_RESIDUAL)
        return negligible, least * xp.maximum(abs(here.value), negligible)

    face, most = objective.constraints.face(here), _products_left(method, attempt)
    near, to_edge = face.nearly_held(here, -learned(here.gradient))
    held, to_edge = face.held | near | state.blocked, to_edge * ~state.blocked
    attempt, direction, findings = _krylov.newton_step(
        objective, total, learned, attempt, aims, most, held, state.check.idle
    )
    findings = findings._replace(gain=findings.gain - here.gradient @ to_edge)
    resolution = Resolution.at(objective, attempt, here)
    line = objective.point, objective.constraints, face.box, here, direction + to_edge
    move = projected_search(
        *line, round_off=resolution.round_off, max_evaluations=method.passes_left(attempt)
    )
    attempt = attempt.spend(move.evaluations * total)._replace(steps=attempt.steps + 1)
    attempt = choose(move.end.value <= attempt.first.value, attempt.move_to(move.end), attempt)

    # A step that meets an edge is repeated with that held, until one reaches the minimum of its
    # face. Releasing sooner would zigzag.
    arrived = (face.box.reach(move.end.x, direction) <= 0) & (findings.gain > resolution.negligible)
    conclusive = ~arrived.any() & ~(state.blocked & (here.gradient != 0)).any()
    due = ~conclusive | (here.value - attempt.point.value <= _VISIBLY * resolution.round_off)
    attempt, check = update_if(
        conclusive,
        lambda now: review(method, *now, findings, move, Region.around(here.x)),
        (method.limits.apply_tolerance(attempt), state.check),
    )
    blocked = (state.blocked | arrived) & arrived.any()
    return attempt, state._replace(check=check, blocked=blocked, due=due)


def _products_left(method: OnData, attempt: Attempt) -> Array:
    """It leaves enough for the step that follows them."""
    return method.limits.affordable(attempt, method.objective.cost(method.objective.total, 1)) - 1
