"""Restarts a nonconvex fit from a nearby point, before it may end at a flat one. This is a detour.

There, derivatives cannot tell a valley of equal minima from a ridge with a way down, as where two
components of a mixture coincide. Without a second fit from nearby, the ridge would converge.
"""

from collections.abc import Callable

import numpy as np

from sqnjax.core._arrays import choose, namespace
from sqnjax.core._point import Move
from sqnjax.curvature._hessian import natural_lengths
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._dense_state import DenseState, Descended
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.steps._region import Region

_TRIES = 2  # A point gets this many detours, which start on opposite sides of it.
_LOWER_BY = 10.0  # A detour counts as lower if it gains this many times the round-off.
# A detour starts this share of each coordinate's length away: past the flat part, yet near.
_DISTURBANCE = 0.5


def after_hessian(state: DenseState) -> DenseState:
    is_convex = state.detours.is_convex & ~state.hessians.findings.concave.any()
    return state._replace(detours=state.detours._replace(is_convex=is_convex))


def around_step(
    descend: Callable[..., Descended], method: OnData, old: Attempt, state: DenseState
) -> Descended:
    """Takes a step, but on a detour reports the old point until a clearly lower one is found."""
    step = descend(method, old, state)
    is_lower = step.move.end.value < old.point.value - _LOWER_BY * step.round_off
    detours = state.detours._replace(tries=state.detours.tries * ~is_lower)
    unmoved = step.attempt._replace(point=old.point, answers=old.answers)
    attempt = choose(detours.tries > 0, unmoved, step.attempt)
    return step._replace(attempt=attempt, state=step.state._replace(detours=detours))


def around_check(
    check: Callable[..., AttemptAndState],
    move: Move,
    method: OnData,
    attempt: Attempt,
    state: DenseState,
) -> AttemptAndState:
    """Runs the final check. On a detour, it checks the detour's own point."""
    answer, is_away = attempt.point, state.detours.tries > 0
    attempt, state = check(
        move, method, choose(is_away, attempt._replace(point=move.end), attempt), state
    )
    return choose(is_away, attempt._replace(point=answer), attempt), state


def take_if_due(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Restarts from a nearby point if the final check found the loss flat in some direction.

    If the restart finds nothing lower, the fit ends as it would have without it.
    """
    xp, detours, ending = namespace(attempt.point.x), state.detours, attempt.ending
    if method.limits.tolerance is not None:
        return attempt, state
    # Where parameters have run off toward infinity, only a convex loss surely has nothing better.
    ending = choose(~detours.is_convex & (ending == Ending.ASYMPTOTE), Ending.PLATEAU, ending)
    is_flat = (ending == Ending.COLLINEAR) | (ending == Ending.PLATEAU)
    is_back = (detours.tries > 0) & ~attempt.going
    ending = xp.int32(choose(is_back, detours.ending, ending))
    due = (is_back | (is_flat & ~detours.is_convex)) & (detours.tries < _TRIES)
    attempt = attempt._replace(ending=ending)
    return method.only_if(due & (method.passes_left(attempt) > 0), _set_out, attempt, state)


def _set_out(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    xp, home, objective = namespace(attempt.point.x), attempt.point, method.objective
    lengths = natural_lengths(home, attempt.diagonal, objective.eps)
    lengths = xp.minimum(lengths, xp.maximum(abs(home.x), 1))
    uneven = np.random.default_rng(0).uniform(-1, 1, len(lengths)).astype(lengths.dtype)
    side = choose(state.detours.tries == 0, _DISTURBANCE, -_DISTURBANCE)
    point = objective.point(home.x + side * uneven * lengths)
    attempt = attempt.spend(objective.total)
    away = state._replace(
        hessians=state.hessians._replace(due=xp.bool_(True)),
        descent=state.descent._replace(point=point),
        region=Region.around(point.x),
        check=Check.none(point),
        detours=state.detours._replace(tries=state.detours.tries + 1, ending=attempt.ending),
    )
    going = attempt._replace(ending=xp.int32(Ending.NOT_YET))
    return choose(point.is_finite, (going, away), (attempt, state))
