"""The final check for many parameters: Newton steps by conjugate gradients."""

import functools
from collections.abc import Callable

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.fitting.engine import Attempt, Limits
from sqnjax.fitting.methods import _krylov
from sqnjax.fitting.methods._final_check import Check, review
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.objective import OnRows
from sqnjax.steps._projected_descent import projected_search
from sqnjax.steps._region import Region

_VISIBLY = 1e3  # times the round-off: a loss that falls by more is still far from its minimum
_LEAST_RESIDUAL = 1e-22  # of the loss; solving on to ε² would double the cost in float64


def products_left(objective: OnRows, limits: Limits, attempt: Attempt) -> Array:
    """It leaves enough for the step that follows them."""
    return limits.affordable(attempt, objective.loss.product_cost(1) * objective.total) - 1


def newton_check(
    objective: OnRows,
    limits: Limits,
    learned: Callable[[Array], Array],
    attempt: Attempt,
    check: Check,
    blocked: Array,
) -> tuple[Attempt, Check, Array, Array]:
    """Takes one Newton step and reviews it. The last result is whether another should follow.

    `learned` multiplies by a model's B⁻¹. `blocked` has the coordinates that such steps in a row
    have brought to an edge.
    """
    xp, here, total = namespace(attempt.point.x), attempt.point, objective.total

    def aims(attempt: Attempt) -> tuple[Array, Array]:
        negligible = Resolution.at(objective, attempt, here).negligible
        least = max(objective.eps**2 / 16, _LEAST_RESIDUAL)
        return negligible, least * xp.maximum(abs(here.value), negligible)

    face = objective.constraints.face(here)
    near, to_edge = face.nearly_held(here, -learned(here.gradient))
    held, to_edge = face.held | near | blocked, to_edge * ~blocked
    products = functools.partial(objective.products, here.x, sample=total)
    attempt, direction, findings, used = _krylov.newton_step(
        products,
        learned,
        attempt,
        aims,
        objective.eps,
        products_left(objective, limits, attempt),
        held,
    )
    findings = findings._replace(gain=findings.gain - here.gradient @ to_edge)
    attempt = attempt.spend(used * objective.loss.product_cost(1) * total)
    resolution = Resolution.at(objective, attempt, here)
    move = projected_search(
        objective.point,
        objective.constraints,
        face.box,
        here,
        direction + to_edge,
        round_off=resolution.round_off,
        max_evaluations=limits.affordable(attempt, total),
    )
    attempt = attempt.spend(move.evaluations * total)._replace(steps=attempt.steps + 1)
    attempt = choose(move.end.value <= attempt.first.value, attempt.move_to(move.end), attempt)

    def reviewed(both: tuple[Attempt, Check]) -> tuple[Attempt, Check]:
        return review(objective, limits, *both, findings, move, Region.around(here.x))

    # A step that meets an edge is repeated with that held, until one reaches the minimum of its
    # face. Releasing sooner would zigzag.
    arrived = (face.box.reach(move.end.x, direction) <= 0) & (findings.gain > resolution.negligible)
    conclusive = ~arrived.any() & ~(blocked & (here.gradient != 0)).any()
    again = ~conclusive | (here.value - attempt.point.value <= _VISIBLY * resolution.round_off)
    attempt, check = update_if(conclusive, reviewed, (limits.apply_tolerance(attempt), check))
    return attempt, check, (blocked | arrived) & arrived.any(), again
