"""For few parameters: dense curvature from a measured Hessian, on a sample that grows."""

import functools
from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.curvature import CurvatureModel, inverse_bfgs
from sqnjax.curvature._broyden import broyden
from sqnjax.curvature._explicit_bfgs import explicit_bfgs
from sqnjax.fitting import _hessian, _stopping
from sqnjax.fitting._constraints import held_at
from sqnjax.fitting._descent import Descent
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._hessian import Findings
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._point import Move
from sqnjax.fitting._projected_descent import ProximalDescent
from sqnjax.fitting._region import Region
from sqnjax.fitting._rules import Rules
from sqnjax.fitting._run import Run
from sqnjax.fitting._stopping import Check

_GROWTH, _ROWS_PER_PARAMETER = 8, 30
_MOST_IDLE_STEPS, _MOST_SAMPLE_STEPS = 3, 30


class DenseState(NamedTuple):
    descent: Descent | ProximalDescent
    region: Region
    findings: Findings
    check: Check
    size: Array  # of the sample
    sample_steps: Array
    age: Array  # steps since the Hessian was measured
    idle: Array  # steps in a row with no progress
    least_gain: Array  # since the Hessian was measured
    due: Array  # whether to measure it before the next step


Both = tuple[Run, DenseState]


class DenseMethod(NamedTuple):
    objective: Objective
    rules: Rules

    def start(self, run: Run) -> Both:
        xp, point = namespace(run.point.x), run.point
        zero, zeros, no = xp.zeros_like(point.value), xp.zeros_like(point.x), xp.bool_(False)
        descent: Descent | ProximalDescent
        if (constraints := self.objective.loss.constraints) is None:
            descent = Descent(point, xp.diag(zeros), inverse_bfgs().init(point.x))
        else:
            descent = ProximalDescent(point, constraints, self._model(no).init(point.x), zeros)
        state = DenseState(
            descent=descent,
            region=Region.around(point.x),
            findings=Findings(zero, zeros, zeros, zero, no, zero, no, no, zeros > 0),
            check=Check.none(point),
            size=xp.asarray(self._sizes()[0], int),
            sample_steps=xp.int32(0),
            age=xp.int32(0),
            idle=xp.int32(0),
            least_gain=zero,
            due=~no,
        )
        run = self.rules.apply_limits(run, self.objective.rows.total)
        return update_if(run.going & ~self._has_all(state), self._enter_sample, (run, state))

    def step(self, run: Run, state: DenseState) -> Both:
        cost = self.objective.loss.product_cost(len(run.point.x)) * state.size
        measured = state.due & (self.rules.affordable(run, cost) > 0)
        # With no way to check the answer, steps that gain nothing would only use up the budget.
        run = run.end_if(~measured & (state.idle >= _MOST_IDLE_STEPS), Ending.BUDGET)
        run, state = update_if(measured, self._measure, (run, state))
        run, state, move = self._descend(run, state, measured)

        has_all, run = self._has_all(state), self.rules.apply_tolerance(run)
        searched = (move.step > 0) | (self.rules.affordable(run, state.size) > 0)
        reviewed = measured & has_all & searched & run.going
        run, state = update_if(reviewed, functools.partial(self._review, move), (run, state))
        if len(self._sizes()) > 1:
            run, state = update_if(~has_all & self._outgrown(run, state), self._grow, (run, state))
        return self.rules.apply_limits(run, self.objective.rows.total), state

    def apply_limits(self, run: Run, state: DenseState) -> Run:
        return self.rules.apply_limits(run, self.objective.rows.total)

    def conclude(self, run: Run, state: DenseState) -> Run:
        """A point from a sample has yet to be judged on all the rows."""
        total = self.objective.rows.total
        if self._has_all(state) or not run.steps or self.rules.affordable(run, total) < 1:
            return run
        point = self.objective.point(state.descent.point.x, total)
        return choose(point.value < run.point.value, run.move_to(point), run).spend(total)

    def identify(self, run: Run, state: DenseState) -> list[Array]:
        return self.objective.values_between(run.first.x, state.descent.point.x)

    def _model(self, concave: Array) -> CurvatureModel:
        """Scaling would only spoil a convex Hessian."""
        return (broyden if self.objective.loss.constraints is None else explicit_bfgs)(
            scaled=concave
        )

    def _review(self, move: Move, both: Both) -> Both:
        run, state = both
        run, check = _stopping.review(
            self.objective, self.rules, run, state.check, state.findings, move, state.region
        )
        jumped = run.point.value < move.end.value
        descent = state.descent._replace(point=choose(jumped, run.point, move.end))
        return run, state._replace(descent=descent, check=check, due=state.due | jumped)

    def _measure(self, both: Both) -> Both:
        run, state = both
        objective, point, xp = self.objective, state.descent.point, namespace(run.point.x)
        cost = objective.loss.product_cost(len(point.x)) * state.size
        measured = _hessian.measure(
            functools.partial(objective.products, point.x, size=state.size),
            point,
            _hessian.natural_lengths(point, run.diagonal, objective.eps),
            objective.product_accuracy,
            max_passes=self.rules.affordable(run, cost),
            held=held_at(objective.loss.constraints, point),
        )
        basis, findings = state.region.confine(measured.basis, point.gradient), measured.findings
        descent = state.descent.restarted(measured._replace(basis=basis))
        run = run.spend(measured.passes * cost)._replace(diagonal=findings.diagonal)
        return run, state._replace(
            descent=descent, findings=findings, age=xp.int32(0), least_gain=findings.gain
        )

    def _descend(
        self, run: Run, state: DenseState, measured: Array
    ) -> tuple[Run, DenseState, Move]:
        objective, xp, n = self.objective, namespace(run.point.x), len(run.point.x)
        limits = _stopping.resolution(objective, run, state.descent.point)
        concave = state.findings.concave.any()
        model = self._model(concave)
        descent, move = state.descent.step(
            model,
            functools.partial(objective.point, size=state.size),
            state.region,
            round_off=limits.round_off,
            max_evaluations=self.rules.affordable(run, state.size),
        )
        run = run.spend(move.evaluations * state.size)
        run = run._replace(steps=run.steps + 1, learning_rate=move.step)
        is_answer = self._has_all(state) & (move.step > 0) & (move.end.value <= run.first.value)
        run = choose(is_answer, run.move_to(move.end), run)

        gain, region = (
            descent.gain(model, move.end.gradient),
            state.region.after(move, measured, concave),
        )
        fell = move.start.value - move.end.value > limits.round_off
        progress = fell | region.explains(move) | (gain < 0.7 * state.least_gain)
        idle = xp.where(progress, 0, state.idle + 1)
        finished = (gain <= limits.target / 4) & (self.rules.tolerance is None)
        # The region held back a measured step, so the basis that was damped to fit it is outdated.
        released = measured & (region.radius > state.region.radius)
        spare = self.rules.affordable(run, objective.loss.product_cost(n) * state.size) > 3
        slow = (state.age + 1 >= n) & (gain > state.least_gain / 30)
        outdated = spare & (released | slow | (measured & (move.step < 0.3)))
        state = state._replace(
            descent=descent,
            region=region,
            sample_steps=state.sample_steps + 1,
            age=state.age + 1,
            idle=idle,
            least_gain=xp.minimum(gain, state.least_gain),
            due=finished | outdated | (move.step == 0) | (idle >= _MOST_IDLE_STEPS),
        )
        return run, state, move

    def _sizes(self) -> list[int]:
        """Of the samples, in turn. The last is all the rows."""
        objective, sizes = self.objective, [self.objective.rows.total]
        if objective.chunk is not None:
            unit = objective.chunk * objective.rows.devices
            least = max(_ROWS_PER_PARAMETER * objective.loss.layout.size, unit)
            while (size := sizes[0] // _GROWTH // unit * unit) >= least:
                sizes.insert(0, size)
        return sizes

    def _has_all(self, state: DenseState) -> Array:
        return state.size == self.objective.rows.total

    def _outgrown(self, run: Run, state: DenseState) -> Array:
        """Whether what is left to gain on the sample is small beside its sampling error."""
        xp, value = namespace(run.point.x), state.descent.point.value
        scale = xp.minimum(abs(value), abs(run.first.value - value))
        error = scale * len(run.point.x) / state.size
        done = (state.least_gain <= error / 20) | (state.idle > 0)
        return done | (state.sample_steps >= _MOST_SAMPLE_STEPS)

    def _grow(self, both: Both) -> Both:
        run, state = both
        xp, sizes = namespace(run.point.x), self._sizes()
        size = xp.asarray(sizes)[(xp.asarray(sizes) <= state.size).sum()]
        # A pass for the Hessian of all the rows is dear, and the last sample's usually serves.
        due = (size < sizes[-1]) | state.findings.flat
        return self._enter_sample((run, state._replace(size=size, due=due)))

    def _enter_sample(self, both: Both) -> Both:
        """Judges the point on rows that it was not fitted to, and goes back if it is no good."""
        run, state = both
        xp, total = namespace(run.point.x), self.objective.rows.total
        point = self.objective.point(state.descent.point.x, state.size)
        run = run.spend(state.size)
        good = xp.isfinite(point.value + point.gradient.sum())
        good &= (point.value < run.first.value) | (run.steps == 0)
        state = state._replace(
            descent=state.descent._replace(point=choose(good, point, run.first)),
            size=xp.where(good, state.size, total),
            sample_steps=xp.int32(0),
            idle=xp.int32(0),
            least_gain=xp.full_like(point.value, xp.inf),
            due=state.due | ~good,
        )
        return choose(good & self._has_all(state), run.move_to(point), run), state
