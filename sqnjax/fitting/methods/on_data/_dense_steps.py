"""Steps of BFGS inside a trust region, and when they start again from a measured Hessian."""

import functools

from sqnjax.core._arrays import Array, choose
from sqnjax.core._point import Move
from sqnjax.fitting.engine import Attempt, AttemptAndState
from sqnjax.fitting.methods._measuring import Resolution, measure_hessian
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._dense_state import DenseState, Descended
from sqnjax.fitting.methods.on_data._final_check import review
from sqnjax.steps._choice import bfgs_for

# A step that divides the predicted gain by more than this is as good as Newton's.
_SUPERLINEAR = 30.0
# If a search takes less than this share of a Newton step, the Hessian no longer holds.
_POOR_STEP = 0.3
# The budget keeps this many Hessians for the final check, or a small one would all go on Hessians.
_SPARE_HESSIANS = 3
# A predicted gain this many times below the target is likely to pass the final check.
_FINISHED = 4


def hessians_left(method: OnData, attempt: Attempt, state: DenseState) -> Array:
    return method.limits.left(attempt) // method.objective.cost(state.size, len(attempt.diagonal))


def measure(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    point, passes = state.descent.point, hessians_left(method, attempt, state)
    attempt, found = measure_hessian(method.objective, attempt, point, state.size, passes)
    region = state.region.cautious_if(found.findings.concave.any(), point.x)
    descent = state.descent.restarted(
        found._replace(basis=region.confine(found.basis, point.gradient))
    )
    old, findings = state.hessians, found.findings
    hessians = old._replace(findings=findings, age=0 * old.age, least_gain=findings.gain)
    return attempt, state._replace(hessians=hessians, descent=descent, region=region)


def descend(method: OnData, attempt: Attempt, state: DenseState, *, weak: Array) -> Descended:
    """Takes one step along the BFGS direction, with a strong or `weak` Wolfe line search."""
    objective, limits = method.objective, method.limits
    resolution = Resolution.at(objective, attempt, state.descent.point)
    is_newton, concave = state.hessians.age == 0, state.hessians.findings.concave.any()
    # Self-scaling spoils a convex Hessian, but mixtures and peaks run out of budget without it.
    model = bfgs_for(objective.constraints, scaled=concave)
    descent, move = state.descent.step(
        model,
        functools.partial(objective.point, size=state.size),
        state.region,
        weak=weak,
        round_off=resolution.round_off,
        max_evaluations=limits.affordable(attempt, state.size),
    )
    attempt, has_all = attempt.stepped(move, state.size), state.size == objective.total
    is_answer = has_all & (move.step > 0) & (move.end.value <= attempt.first.value)
    attempt = choose(is_answer, attempt.move_to(move.end), attempt)

    gain, fall = descent.gain(model, move.end.gradient), move.start.value - move.end.value
    advanced = (fall > resolution.round_off) | state.region.explains(move)
    new = state._replace(
        hessians=state.hessians.after(move, gain, advanced),
        descent=descent,
        region=state.region.after(move, is_newton, concave),
        sample_steps=state.sample_steps + 1,
    )
    finished = (gain <= resolution.target / _FINISHED) & (limits.tolerance is None)
    is_spent = new.hessians.due | finished
    can_spare = hessians_left(method, attempt, new) > _SPARE_HESSIANS
    due = is_spent | new.hessians.stuck | (_is_outdated(state, new, move, gain) & can_spare)
    new = new._replace(hessians=new.hessians._replace(due=due))
    return Descended(attempt, new, move, resolution.round_off, is_spent)


def _is_outdated(old: DenseState, new: DenseState, move: Move, gain: Array) -> Array:
    """Returns whether the step shows that a new Hessian would do better than the model."""
    # Without this, regressions take twice as long.
    slow = (new.hessians.age >= len(move.end.x)) & (gain > old.hessians.least_gain / _SUPERLINEAR)
    # Without this, fits of peaks and kinks follow a basis that no longer holds, and end too high.
    poor = (new.region.radius > old.region.radius) | (move.step < _POOR_STEP)
    return slow | ((old.hessians.age == 0) & poor)


def check(move: Move, method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Runs the final check on a Newton step over all the rows. It may move to a lower point."""
    attempt, check = review(
        method, attempt, state.check, state.hessians.findings, move, state.region
    )
    jumped = attempt.point.value < move.end.value
    return attempt, state._replace(
        hessians=state.hessians._replace(due=state.hessians.due | jumped),
        descent=state.descent._replace(point=choose(jumped, attempt.point, move.end)),
        check=check,
    )
