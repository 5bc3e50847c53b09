"""Steps of BFGS inside a trust region, and when they start again from a measured Hessian."""

import functools
from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.core._point import Move, Point
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Attempt, Both
from sqnjax.fitting.methods._measuring import Resolution, measure_hessian
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._detours import Detours, take_if_due
from sqnjax.fitting.methods.on_data._final_check import Check, review
from sqnjax.fitting.methods.on_data._kinks import Kinks, go_plain_if_due
from sqnjax.steps._choice import bfgs_for
from sqnjax.steps._descent import Descent
from sqnjax.steps._projected_descent import ProximalDescent
from sqnjax.steps._region import Region

_MOST_IDLE_STEPS = 3  # since BFGS can mend a model in one or two
_PROGRESS = 0.7  # of the least gain so far: less counts, where round-off hides the fall in the loss
_SUPERLINEAR = 30.0  # a step that cuts the gain by more than this is as good as Newton's
_POOR_STEP = 0.3  # of a Newton step: a search that takes less has left that Hessian behind
_CLEARLY = 10.0  # times the round-off, by which a detour must be lower to count
_SPARE_HESSIANS = 3  # that the budget keeps for the final check
_FINISHED = 4  # times below the target, the model's gain is likely to pass that check


class Hessians(NamedTuple):
    """The next is due once steps have finished with the last one, or fare badly."""

    findings: Findings  # of the last one
    age: Array  # in steps
    idle: Array  # steps in a row with no progress
    least_gain: Array  # since it was measured
    due: Array  # before the next step

    @classmethod
    def none(cls, point: Point) -> "Hessians":
        xp = namespace(point.x)
        zero, zeros, no = xp.zeros_like(point.value), xp.zeros_like(point.x), xp.bool_(False)
        findings = Findings(zero, zeros, zeros, zero, no, zero, no, no, zeros > 0)
        return cls(findings, xp.int32(0), xp.int32(0), zero, ~no)

    @property
    def stuck(self) -> Array:
        return self.idle >= _MOST_IDLE_STEPS

    def after(self, move: Move, gain: Array, advanced: Array) -> "Hessians":
        """`gain` is what the model now expects. Round-off can make it negative."""
        xp = namespace(move.end.x)
        advanced |= (gain >= 0) & (gain < _PROGRESS * self.least_gain)
        idle, least_gain = (
            xp.where(advanced, 0, self.idle + 1),
            xp.minimum(abs(gain), self.least_gain),
        )
        return Hessians(self.findings, self.age + 1, idle, least_gain, move.step == 0)


class DenseState(NamedTuple):
    hessians: Hessians
    descent: Descent | ProximalDescent
    region: Region
    check: Check
    kinks: Kinks
    detours: Detours
    size: Array  # of the sample
    sample_steps: Array


def hessians_left(method: OnData, attempt: Attempt, state: DenseState) -> Array:
    return method.limits.left(attempt) // method.objective.cost(state.size, len(attempt.diagonal))


def measure(method: OnData, attempt: Attempt, state: DenseState) -> Both:
    point, passes = state.descent.point, hessians_left(method, attempt, state)
    attempt, found = measure_hessian(method.objective, attempt, point, state.size, passes)
    concave = found.findings.concave.any()
    detours = state.detours._replace(is_convex=state.detours.is_convex & ~concave)
    region = state.region.cautious_if(concave, point.x)
    confined = found._replace(basis=region.confine(found.basis, point.gradient))
    old, findings = state.hessians, found.findings
    hessians = old._replace(findings=findings, age=0 * old.age, least_gain=findings.gain)
    descent, kinks = state.descent.restarted(confined), state.kinks.measured()
    return attempt, DenseState(hessians, descent, region, state.check, kinks, detours, *state[-2:])


def descend(method: OnData, attempt: Attempt, state: DenseState, measured: Array) -> Both:
    """One step. If it is Newton's and on all the rows, it is the final check too."""
    objective, limits = method.objective, method.limits
    resolution = Resolution.at(objective, attempt, state.descent.point)
    plain = state.kinks.plain
    concave = state.hessians.findings.concave.any() & ~plain
    region = choose(plain, state.region.unlimited(), state.region)
    model = bfgs_for(objective.constraints, scaled=concave)  # scaling spoils a convex Hessian
    descent, move = state.descent.step(
        model,
        functools.partial(objective.point, size=state.size),
        region,
        weak=plain,
        round_off=resolution.round_off,
        max_evaluations=limits.affordable(attempt, state.size),
    )
    attempt, has_all = attempt.stepped(move, state.size), state.size == objective.total
    is_lower = move.end.value < attempt.point.value - _CLEARLY * resolution.round_off
    detours = state.detours._replace(tries=state.detours.tries * ~is_lower)
    is_answer = has_all & (move.step > 0) & (move.end.value <= attempt.first.value)
    is_answer &= detours.tries == 0
    state = state._replace(detours=detours)
    attempt = limits.apply_tolerance(choose(is_answer, attempt.move_to(move.end), attempt))

    gain, fall = descent.gain(model, move.end.gradient), move.start.value - move.end.value
    advanced = (fall > resolution.round_off) | region.explains(move)
    hessians = state.hessians.after(move, gain, advanced)
    region = choose(plain, state.region, state.region.after(move, measured, concave))
    finished = (gain <= resolution.target / _FINISHED) & (limits.tolerance is None)
    slow = (hessians.age >= len(move.end.x)) & (gain > state.hessians.least_gain / _SUPERLINEAR)
    # If the region held a Newton step back, the basis that was damped to fit it is outdated.
    poor = measured & ((region.radius > state.region.radius) | (move.step < _POOR_STEP))
    outdated = (slow | poor) & (hessians_left(method, attempt, state) > _SPARE_HESSIANS)
    due = choose(plain, state.kinks.are_done(hessians.idle, move), outdated | hessians.stuck)
    hessians = hessians._replace(due=hessians.due | finished | due)
    state = state._replace(
        hessians=hessians, descent=descent, region=region, sample_steps=state.sample_steps + 1
    )
    searched = (move.step > 0) | (method.passes_left(attempt) > 0)
    checks = measured & has_all & searched & attempt.going
    return method.only_if(checks, functools.partial(_check, move), attempt, state)


def _check(move: Move, method: OnData, attempt: Attempt, state: DenseState) -> Both:
    hessians, descent, region, check = state[:4]
    answer, is_away = attempt.point, state.detours.tries > 0
    attempt = choose(is_away, attempt._replace(point=move.end), attempt)
    attempt, check = review(method, attempt, check, hessians.findings, move, region)
    jumped = attempt.point.value < move.end.value
    descent = descent._replace(point=choose(jumped, attempt.point, move.end))
    hessians = hessians._replace(due=hessians.due | jumped)
    attempt = choose(is_away, attempt._replace(point=answer), attempt)
    kinks = state.kinks.after_check(state.check.value - check.value, hessians.findings.gain)
    state = state._replace(hessians=hessians, descent=descent, check=check, kinks=kinks)
    return take_if_due(method, *go_plain_if_due(method, attempt, state))
