"""The method for few parameters: BFGS from a measured Hessian, on a sample that grows.

Two recoveries wrap its steps: `_kinks` for a loss that is not smooth, and `_detours` for a flat
one.
"""

import dataclasses
import functools

import jax

from sqnjax.core._arrays import Array
from sqnjax.core._point import Move, Point
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Start
from sqnjax.fitting.methods.on_data import _dense_steps, _detours, _growing_sample, _kinks
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._dense_state import DenseState, Detours, Hessians, Kinks
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.steps._choice import bfgs_for, descent_from
from sqnjax.steps._region import Region


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseMethod(OnData):
    def start(self, start: Start) -> AttemptAndState:
        attempt = self.first_attempt(start)
        return _growing_sample.start(self, attempt, self.state_at(attempt, start))

    def state_at(self, attempt: Attempt, start: Start) -> DenseState:
        point, constraints = attempt.point, self.objective.constraints
        return DenseState(
            hessians=Hessians.none(point),
            descent=descent_from(
                point, constraints, bfgs_for(constraints, scaled=False), restarts=True
            ),
            region=Region.around(point.x),
            check=Check.none(point),
            kinks=Kinks.none(point),
            detours=Detours.none(point),
            size=start.xp.asarray(self.objective.total, int),
            sample_steps=start.xp.int32(0),
        )

    def take_over(self, attempt: Attempt, state: DenseState) -> AttemptAndState:
        point = attempt.point
        descent, region = state.descent._replace(point=point), Region.around(point.x)
        return attempt, state._replace(descent=descent, region=region, check=Check.none(point))

    def step(self, attempt: Attempt, state: DenseState) -> AttemptAndState:
        measures = state.hessians.due & (_dense_steps.hessians_left(self, attempt, state) > 0)
        # With no way to check the answer, steps that gain nothing would only use up the budget.
        attempt = attempt.end_if(
            ~measures & state.hessians.due & state.hessians.stuck, Ending.BUDGET
        )
        attempt, state = self.only_if(measures, _measure, attempt, state)
        descend = functools.partial(_kinks.around_step, _dense_steps.descend)
        step = _detours.around_step(descend, self, attempt, state)
        attempt, state = self.limits.apply_tolerance(step.attempt), step.state
        # A Newton step on all the rows is the final check too.
        searched = (step.move.step > 0) | (self.passes_left(attempt) > 0)
        checks = measures & (state.size == self.objective.total) & searched & attempt.going
        attempt, state = self.only_if(checks, functools.partial(_check, step.move), attempt, state)
        return _growing_sample.grow_if_due(self, attempt, state)

    def identify(self, attempt: Attempt, state: DenseState) -> list[Array]:
        return self.values_up_to(attempt, state.descent.point.x)

    def reopened(self, point: Point, state: DenseState) -> DenseState:
        descent = state.descent._replace(
            point=self.objective.point(state.descent.point.x, state.size)
        )
        return state._replace(
            hessians=Hessians.none(point), descent=descent, check=Check.none(point)
        )

    def conclude(self, attempt: Attempt, state: DenseState) -> Attempt:
        return super().conclude(_growing_sample.conclude(self, attempt, state), state)


def _measure(method: DenseMethod, attempt: Attempt, state: DenseState) -> AttemptAndState:
    attempt, state = _dense_steps.measure(method, attempt, state)
    return attempt, _detours.after_hessian(_kinks.after_hessian(state))


def _check(move: Move, method: DenseMethod, attempt: Attempt, old: DenseState) -> AttemptAndState:
    attempt, state = _detours.around_check(_dense_steps.check, move, method, attempt, old)
    attempt, state = _kinks.after_check(old.check, method, attempt, state)
    return _detours.take_if_due(method, attempt, state)
