"""For few parameters: BFGS from a measured Hessian, a line search, and a sample that grows."""

import dataclasses
import functools
from typing import NamedTuple

import jax

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._point import Move
from sqnjax.fitting.engine import Attempt, Ending, Start
from sqnjax.fitting.methods._final_check import Check, review
from sqnjax.fitting.methods._measuring import Resolution, measure_hessian
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._growing_sample import GrowingSample, sample_sizes
from sqnjax.fitting.methods.on_data._hessians import Hessians
from sqnjax.steps._choice import AnyDescent, bfgs_for, descent_from
from sqnjax.steps._region import Region

_FINISHED = 4  # times below the target, the model's gain is likely to pass the check


class DenseState(NamedTuple):
    hessians: Hessians
    descent: AnyDescent
    region: Region
    rows: GrowingSample
    check: Check


Both = tuple[Attempt, DenseState]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseMethod(OnData):
    def start(self, start: Start) -> Both:
        attempt, constraints = self.first_attempt(start), self.objective.constraints
        point, sizes = attempt.point, sample_sizes(self.objective)
        descent = descent_from(
            point, constraints, bfgs_for(constraints, scaled=False), restarts=True
        )
        rows = GrowingSample(start.xp.asarray(sizes[0], int), start.xp.int32(0))
        state = DenseState(
            Hessians.none(point), descent, Region.around(point.x), rows, Check.none(point)
        )
        on_a_sample = len(sizes) > 1 and self.apply_limits(attempt, state).going
        return update_if(on_a_sample, self._enter_sample, (attempt, state))

    def step(self, attempt: Attempt, state: DenseState) -> Both:
        measures = state.hessians.due & (self._hessians_left(attempt, state) > 0)
        # With no way to check the answer, steps that gain nothing would only use up the budget.
        attempt = attempt.end_if(~measures & state.hessians.stuck, Ending.BUDGET)
        attempt, state = update_if(measures, self._measure, (attempt, state))
        attempt, state, move = self._descend(attempt, state, measures)

        has_all = state.rows.size == self.objective.total
        searched = (move.step > 0) | (self.passes_left(attempt) > 0)
        checks = measures & has_all & searched & attempt.going
        attempt, state = update_if(checks, functools.partial(self._check, move), (attempt, state))
        if len(sample_sizes(self.objective)) == 1:
            return attempt, state
        gain = choose(state.hessians.idle > 0, 0, state.hessians.least_gain)
        grows = ~has_all & state.rows.is_outgrown(attempt, state.descent.point.value, gain)
        return update_if(grows, self._grow, (attempt, state))

    def identify(self, attempt: Attempt, state: DenseState) -> list[Array]:
        return self.values_up_to(attempt, state.descent.point.x)

    def conclude(self, attempt: Attempt, state: DenseState) -> Attempt:
        """If it was stopped on a sample, its point has yet to be judged on all the rows."""

        def judged(attempt: Attempt) -> Attempt:
            point = self.objective.point(state.descent.point.x)
            attempt = attempt.spend(self.objective.total)
            return choose(point.value < attempt.point.value, attempt.move_to(point), attempt)

        if len(sample_sizes(self.objective)) > 1:
            due = (state.rows.size < self.objective.total) & (attempt.steps > 0)
            attempt = update_if(due & (self.passes_left(attempt) > 0), judged, attempt)
        return super().conclude(attempt, state)

    def _hessians_left(self, attempt: Attempt, state: DenseState) -> Array:
        return self.limits.affordable(attempt, self.objective.hessian_cost(state.rows.size))

    def _measure(self, both: Both) -> Both:
        attempt, state = both
        point, passes = state.descent.point, self._hessians_left(attempt, state)
        attempt, measured = measure_hessian(self.objective, attempt, point, state.rows.size, passes)
        confined = measured._replace(basis=state.region.confine(measured.basis, point.gradient))
        hessians = state.hessians.renewed(measured.findings)
        return attempt, state._replace(descent=state.descent.restarted(confined), hessians=hessians)

    def _descend(
        self, attempt: Attempt, state: DenseState, measured: Array
    ) -> tuple[Attempt, DenseState, Move]:
        objective, size, concave = (
            self.objective,
            state.rows.size,
            state.hessians.findings.concave.any(),
        )
        resolution = Resolution.at(objective, attempt, state.descent.point)
        model = bfgs_for(objective.constraints, scaled=concave)  # scaling spoils a convex Hessian
        descent, move = state.descent.step(
            model,
            functools.partial(objective.point, size=size),
            state.region,
            round_off=resolution.round_off,
            max_evaluations=self.limits.affordable(attempt, size),
        )
        attempt = attempt.stepped(move, size)
        is_answer = (
            (size == objective.total) & (move.step > 0) & (move.end.value <= attempt.first.value)
        )
        attempt = self.limits.apply_tolerance(choose(is_answer, attempt.move_to(move.end), attempt))

        gain = descent.gain(model, move.end.gradient)
        fell = move.start.value - move.end.value > resolution.round_off
        hessians = state.hessians.after(
            move,
            gain,
            advanced=fell | state.region.explains(move),
            finished=(gain <= resolution.target / _FINISHED) & (self.limits.tolerance is None),
            affordable=self._hessians_left(attempt, state),
        )
        region, rows = (
            state.region.after(move, measured, concave),
            GrowingSample(size, state.rows.steps + 1),
        )
        return attempt, DenseState(hessians, descent, region, rows, state.check), move

    def _check(self, move: Move, both: Both) -> Both:
        attempt, (hessians, descent, region, rows, check) = both
        attempt, check = review(
            self.objective, self.limits, attempt, check, hessians.findings, move, region
        )
        jumped = attempt.point.value < move.end.value
        descent = descent._replace(point=choose(jumped, attempt.point, move.end))
        hessians = hessians._replace(due=hessians.due | jumped)
        return attempt, DenseState(hessians, descent, region, rows, check)

    def _grow(self, both: Both) -> Both:
        attempt, state = both
        rows = state.rows._replace(size=state.rows.next_size(self.objective))
        # A pass for the Hessian of all the rows is dear, and the last sample's usually serves.
        due = (rows.size < self.objective.total) | state.hessians.findings.flat
        hessians = state.hessians._replace(due=due)
        return self._enter_sample((attempt, state._replace(rows=rows, hessians=hessians)))

    def _enter_sample(self, both: Both) -> Both:
        """Judges the point on rows that it was not fitted to, and goes back if it is no good."""
        attempt, state = both
        xp, size, total = namespace(attempt.point.x), state.rows.size, self.objective.total
        point, attempt = self.objective.point(state.descent.point.x, size), attempt.spend(size)
        good = point.is_finite & ((point.value < attempt.first.value) | (attempt.steps == 0))
        state = state._replace(
            hessians=state.hessians.on_new_rows(due=state.hessians.due | ~good),
            descent=state.descent._replace(point=choose(good, point, attempt.first)),
            rows=GrowingSample(xp.where(good, size, total), xp.int32(0)),
        )
        return choose(good & (size == total), attempt.move_to(point), attempt), state
