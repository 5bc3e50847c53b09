"""The final check for many parameters: Newton steps by conjugate gradients."""

import functools
from typing import TYPE_CHECKING

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting.engine import Attempt, Both
from sqnjax.fitting.methods import _krylov
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._final_check import review
from sqnjax.steps._projected_descent import projected_search
from sqnjax.steps._region import Region

if TYPE_CHECKING:
    from sqnjax.fitting.methods.on_data._batched import BatchedState

_VISIBLY = 1e3  # times the round-off: a loss that falls by more is still far from its minimum
_LEAST_RESIDUAL = 1e-22  # of the loss; solving on to ε² would double the cost in float64


def is_affordable(method: OnData, attempt: Attempt) -> Array:
    return _products_left(method, attempt) >= _krylov.LEAST_PRODUCTS


def step(method: OnData, model: CurvatureModel, attempt: Attempt, state: "BatchedState") -> Both:
    """Takes one Newton step and reviews it."""
    xp, here, objective = namespace(attempt.point.x), attempt.point, method.objective
    learned, total = functools.partial(model.precondition, state.curvature), objective.total

    def aims(attempt: Attempt) -> tuple[Array, Array]:
        negligible = Resolution.at(objective, attempt, here).negligible
        least = max(objective.eps**2 / 16, _LEAST_RESIDUAL)
        return negligible, least * xp.maximum(abs(here.value), negligible)

    face, most = objective.constraints.face(here), _products_left(method, attempt)
    near, to_edge = face.nearly_held(here, -learned(here.gradient))
    held, to_edge = face.held | near | state.blocked, to_edge * ~state.blocked
    attempt, direction, findings = _krylov.newton_step(
        objective, total, learned, attempt, aims, most, held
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
