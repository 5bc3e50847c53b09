"""A second try from nearby, before a fit that is not convex ends at a flat point.

There, derivatives cannot tell a valley of equal minima from a ridge with a way down, as where two
components of a mixture coincide. Fitting again from a disturbed point can.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.core._point import Point
from sqnjax.curvature._hessian import natural_lengths
from sqnjax.fitting.engine import Attempt, Both, Ending
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.steps._region import Region

if TYPE_CHECKING:
    from sqnjax.fitting.methods.on_data._dense_steps import DenseState

_TRIES = 2  # from one point, on opposite sides of it
_DISTURBANCE = 0.5  # of a coordinate's length: past the flat part, yet as near as a first trial


class Detours(NamedTuple):
    is_convex: Array  # as far as any Hessian has shown
    tries: Array  # from the answer so far; while there are any, steps are not answers
    ending: Array  # which that answer was about to get

    @classmethod
    def none(cls, point: Point) -> "Detours":
        xp = namespace(point.x)
        return cls(xp.bool_(True), xp.int32(0), xp.int32(Ending.NOT_YET))


def take_if_due(method: OnData, attempt: Attempt, state: "DenseState") -> Both:
    """It follows a final check. A detour that has found nothing lower leaves the old verdict."""
    xp, detours, ending = namespace(attempt.point.x), state.detours, attempt.ending
    if method.limits.tolerance is not None:
        return attempt, state
    # Only a convex loss is known to have nothing better, where some parameters have run off.
    ending = choose(~detours.is_convex & (ending == Ending.ASYMPTOTE), Ending.PLATEAU, ending)
    is_flat = (ending == Ending.COLLINEAR) | (ending == Ending.PLATEAU)
    is_back = (detours.tries > 0) & ~attempt.going
    ending = xp.int32(choose(is_back, detours.ending, ending))
    due = (is_back | (is_flat & ~detours.is_convex)) & (detours.tries < _TRIES)
    attempt = attempt._replace(ending=ending)
    return method.only_if(due & (method.passes_left(attempt) > 0), _set_out, attempt, state)


def _set_out(method: OnData, attempt: Attempt, state: "DenseState") -> Both:
    xp, home, objective = namespace(attempt.point.x), attempt.point, method.objective
    lengths = natural_lengths(home, attempt.diagonal, objective.eps)
    lengths = xp.minimum(lengths, xp.maximum(abs(home.x), 1))
    uneven = np.random.default_rng(0).uniform(-1, 1, len(lengths)).astype(lengths.dtype)
    side = choose(state.detours.tries == 0, _DISTURBANCE, -_DISTURBANCE)
    point, attempt = (
        objective.point(home.x + side * uneven * lengths),
        attempt.spend(objective.total),
    )
    away = state._replace(
        hessians=state.hessians._replace(due=xp.bool_(True)),
        descent=state.descent._replace(point=point),
        region=Region.around(point.x),
        check=Check.none(point),
        detours=state.detours._replace(tries=state.detours.tries + 1, ending=attempt.ending),
    )
    going = attempt._replace(ending=xp.int32(Ending.NOT_YET))
    return choose(point.is_finite, (going, away), (attempt, state))
