"""For an expectation: rounds of a few steps on one sample, each judged on the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

from sqnjax.core._arrays import (
    Array,
    choose,
    finite_or_zero,
    first_true,
    namespace,
    norm,
    repeat_while,
    update_if,
)
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting import _comparing, _hessian
from sqnjax.fitting._constraints import held_at
from sqnjax.fitting._descent import Descent
from sqnjax.fitting._draws import SMALLEST, Draws, Sample
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._excess import Excess, confirm
from sqnjax.fitting._fallback import Fallback
from sqnjax.fitting._point import Point
from sqnjax.fitting._rules import Rules
from sqnjax.fitting._run import Run
from sqnjax.fitting._sample_size import FINAL_FRACTION, Round, Sizing, ample_size
from sqnjax.fitting._sampled_curvature import first_descent, measures, model_for
from sqnjax.steps._line_search import LONGEST_STEP, first_step

_MOST_STEPS = 5  # on one sample
_JUDGING = 3  # gradients of the next sample, at most
_COSTLY = 128  # draws
_WORST_RISE = 1e3  # times the loss, that even a trusted round may bring
_MOST_FAILURES = 12
_HESSIAN_FRACTION, _LARGEST_HESSIAN_SAMPLE = 0.15, 1024
_RECORDS_PER_LOG = 45  # so that 1,000 records span any budget


class SampledState(NamedTuple):
    descent: Any  # a `Descent`, or one of its forms for bounds and L1
    sample: Sample
    left_out: Array  # the draws of that sample that were not finite where it was judged
    ever_left_out: Array
    sizing: Sizing
    excess: Excess
    fallback: Fallback
    hessian_size: Array  # the least sample whose Hessian is worth measuring next
    hessian_calls: Array  # spent when the last one was measured
    failures: Array  # rounds in a row that went nowhere, or as far as a step may


Both = tuple[Run, SampledState]


@dataclasses.dataclass(frozen=True)
class SampledMethod:
    draws: Draws
    rules: Rules
    first_size: Array

    @property
    def model(self) -> CurvatureModel:
        return model_for(self.draws.loss)

    def start(self, run: Run) -> Both:
        xp, point = namespace(run.point.x), run.point
        sizing = Sizing.first(self.first_size, point.value)
        state = SampledState(
            descent=first_descent(self.draws.loss, point),
            sample=Sample(run.sfo_calls // sizing.size - 1, sizing.size),
            left_out=0 * sizing.size,
            ever_left_out=run.sfo_calls > sizing.size,
            sizing=sizing,
            excess=Excess.unknown(point.value),
            fallback=Fallback.first(point, sizing.size),
            hessian_size=0 * sizing.size + 2 * SMALLEST,
            hessian_calls=0 * sizing.size,
            failures=xp.int32(0),
        )
        return self._report(run, state), state

    def step(self, run: Run, state: SampledState) -> Both:
        xp, calls = namespace(run.point.x), run.sfo_calls
        if measures(self.draws.loss):
            size = self._hessian_size(run, state)
            # A network's Hessian would not help, and its sample does not grow for noise that stays.
            noisy = (state.sample.size > self.first_size) & ~state.sizing.noise_vanishes
            due = noisy & (size >= state.hessian_size)
            run, state = update_if(due, functools.partial(self._measure, size), (run, state))
        start = state.descent.point
        run, state, drop = self._fit(run, state)
        run, state = self._judge(run, state, start, drop)
        state = state._replace(
            fallback=state.fallback.after(run.point, self._is_trusted(run, state))
        )
        due = state.fallback.due & (self.rules.affordable(run, state.sample.size) > 0)
        run, state = update_if(due, self._fall_back, (run, state))

        def check(both: Both) -> Both:
            run, state = both
            run, excess = confirm(
                self.draws, self.rules, self.model, run, state.descent, state.sample, state.excess
            )
            return run, state._replace(excess=excess)

        stuck = state.failures >= _MOST_FAILURES
        # Where the noise vanishes, so does the default tolerance. Only a spike could raise it.
        has_tolerance = ~state.sizing.noise_vanishes | (self.rules.tolerance is not None)
        within = state.excess.is_within(self.rules) & has_tolerance
        # A loss that vanishes bounds its own excess, whatever its curvature.
        bounded = within & state.sizing.noise_vanishes
        run, state = update_if((within | stuck) & ~bounded, check, (run, state))
        overflowing = run.point.value < -(xp.finfo(run.point.x.dtype).max ** 0.5)
        unbounded = overflowing | (run.learning_rate >= LONGEST_STEP)
        cause = first_true(
            [(unbounded, Ending.NO_MINIMUM), (state.ever_left_out, Ending.NAN_DRAWS)],
            Ending.NO_PROGRESS,
        )
        run = run.end_if(bounded, Ending.ESTIMATE).end_if(stuck | overflowing, cause)
        left_out = (run.ending == Ending.ESTIMATE) & state.ever_left_out
        before, after = (
            xp.floor(_RECORDS_PER_LOG * xp.log(1.0 * c)) for c in (calls, run.sfo_calls)
        )
        run = run._replace(
            ending=xp.int32(xp.where(left_out, Ending.ESTIMATE_OF_FINITE, run.ending)),
            answers=run.answers + (after > before),
        )
        return self._report(run, state), state

    def apply_limits(self, run: Run, state: SampledState) -> Run:
        cost = state.sample.size + _JUDGING * state.sizing.size
        return run.end_if(self.rules.affordable(run, cost) < 1, Ending.BUDGET)

    def conclude(self, run: Run, state: SampledState) -> Run:
        return run

    def identify(self, run: Run, state: SampledState) -> list[Array]:
        """With the gradients' sizes, since there may be no loss."""
        sample = Sample(0, self.first_size)
        points = [self.draws.point(at.x, sample)[0] for at in (run.first, run.point)]
        return [finite_or_zero(each) for at in points for each in (at.value, norm(at.gradient))]

    def _report(self, run: Run, state: SampledState) -> Run:
        metrics = {"excess_loss": state.excess.estimate, "sample_size": state.sample.size}
        return self.apply_limits(run._replace(metrics=metrics), state)

    def _fit(self, run: Run, state: SampledState) -> tuple[Run, SampledState, Array]:
        """Steps on the sample until one adds little. Also gives the drop in its loss."""
        xp, sample = namespace(run.point.x), state.sample
        evaluate = functools.partial(
            _comparing.point_in_domain, self.draws, sample=sample, left_out=state.left_out
        )
        last_step, saves_gradients = run.steps + _MOST_STEPS, self._saves_gradients(run, state)
        Carry = tuple[Run, Descent, Array, Array]

        def step(carry: Carry) -> Carry:
            run, descent, total, _ = carry
            here = descent.point
            first = first_step(run.learning_rate, norm(here.x), norm(here.gradient), run.steps == 0)
            descent, move = descent.step(
                self.model,
                evaluate,
                None,
                first=first,
                round_off=_comparing.round_off(self.draws, descent.point),
                max_evaluations=self.rules.affordable(
                    run.spend(_JUDGING * state.sizing.size), sample.size
                ),
            )
            run = run.spend(move.evaluations * sample.size)
            run = run._replace(steps=run.steps + 1, learning_rate=move.step)
            drop = _comparing.drop(self.draws, move.start, move.end)
            unsolved = norm(move.end.gradient) > self.draws.eps**0.5 * norm(here.gradient)
            worthwhile = drop > xp.where(saves_gradients, 0, (total + drop) / 10)
            going = unsolved & worthwhile & (run.steps < last_step)
            return run, descent, total + drop, going

        first = run, state.descent, xp.zeros_like(run.point.value), xp.bool_(True)
        run, descent, drop, _ = repeat_while(lambda carry: carry[3], step, first)
        return run, state._replace(descent=descent), drop

    def _is_trusted(self, run: Run, state: SampledState) -> Array:
        """Whether a round is kept whole, as it is while the noise vanishes with the loss."""
        early = run.sfo_calls < (1 - FINAL_FRACTION) * self.rules.max_sfo_calls
        ample = state.sample.size >= ample_size(len(run.point.x))
        return state.sizing.noise_vanishes & ample & early

    def _saves_gradients(self, run: Run, state: SampledState) -> Array:
        """Whether a round takes all of its steps, and only its end meets the next sample."""
        return self._is_trusted(run, state) & (state.sample.size >= _COSTLY) & ~state.ever_left_out

    def _judge(self, run: Run, state: SampledState, start: Point, fitted_drop: Array) -> Both:
        """Draws afresh, and keeps as much of the round's move as the new sample supports."""
        xp, end, budget = namespace(start.x), state.descent.point, self.rules.max_sfo_calls
        sample = Sample(state.sample.number + 1, state.sizing.size)
        new, failed = self.draws.point(end.x, sample)
        sound = (failed == 0) & (new.value < _WORST_RISE * start.value)
        paired = ~(self._saves_gradients(run, state) & sound)
        old, left_out = update_if(
            paired, lambda _: self.draws.point(start.x, sample), (start, failed)
        )
        new = new._replace(value=xp.where(failed > left_out, xp.nan, new.value))
        run, move = run.spend((1 + paired) * sample.size), end.x - start.x
        fresh_drop = xp.nan_to_num(_comparing.drop(self.draws, old, new), nan=-xp.inf)

        # Both ends have sampling errors. The least of the fresh loss between them averages those.
        slopes = _comparing.slopes(self.draws, old, new)
        fraction = xp.where(slopes[1] > slopes[0], slopes[0] / (slopes[0] - slopes[1]), 1)
        trusted = ~paired | (self._is_trusted(run, state) & (fresh_drop > -_WORST_RISE * old.value))
        best = choose(trusted | (fresh_drop > 0), new, old)

        def try_between(both: tuple[Run, Point]) -> tuple[Run, Point]:
            run, best = both
            x = xp.where(
                held_at(self.draws.loss.constraints, new), end.x, start.x + fraction * move
            )
            between = _comparing.point_in_domain(self.draws, x, sample, left_out)
            return run.spend(sample.size), choose(
                _comparing.drop(self.draws, best, between) > 0, between, best
            )

        run, best = update_if(
            ~trusted & (fraction > 0) & (fraction < 0.8), try_between, (run, best)
        )

        usable = left_out < sample.size
        descent = state.descent._replace(point=best)
        round = Round(end.value, fitted_drop, fresh_drop, old.value)
        sizing = state.sizing.after(
            round, len(move), state.fallback.least_size, budget - run.sfo_calls, budget
        )
        # The two samples' gradients at one point differ by their noise alone.
        noise = descent.gain(
            self.model,
            choose(paired, _comparing.gradient_difference(self.draws, old, start), new.gradient),
        )
        noise = noise / (1 / sample.size + 1 / state.sample.size)
        # At a point that the sample chose, its gradient would be too small.
        gain = xp.maximum(descent.gain(self.model, old.gradient), noise / sample.size)
        excess = state.excess.after(gain, noise, sample.size, best.value * sizing.noise_vanishes)
        judged = state._replace(
            descent=descent, sample=sample, left_out=left_out, sizing=sizing, excess=excess
        )
        # With no finite draw the round is undone, and a zero gradient makes the next take no steps.
        redrawn = state._replace(
            descent=descent._replace(point=start._replace(gradient=0 * start.gradient)),
            sample=sample,
        )
        state = choose(usable, judged, redrawn)._replace(
            ever_left_out=state.ever_left_out | (left_out > 0),
            failures=xp.where(
                usable & (fitted_drop > 0) & (run.learning_rate < LONGEST_STEP),
                0,
                state.failures + 1,
            ),
        )
        return choose(usable, run._replace(point=best), run), state

    def _fall_back(self, both: Both) -> Both:
        """If the earlier point is still better, starts afresh from it with a larger sample."""
        run, state = both
        xp, size = namespace(run.point.x), state.sizing.size
        earlier = _comparing.point_in_domain(
            self.draws, state.fallback.x, state.sample, state.left_out
        )
        run, better = run.spend(state.sample.size), earlier.value < run.point.value
        size = xp.where(better & (self.rules.affordable(run, size) > 100), 2 * size, size)
        point, descent = choose(
            better, (earlier, first_descent(self.draws.loss, earlier)), (run.point, state.descent)
        )
        return run._replace(point=point), state._replace(
            descent=descent,
            sizing=state.sizing._replace(size=size),
            excess=Excess.unknown(point.value),
            fallback=state.fallback.restarted(
                point, xp.where(better, size, state.fallback.least_size)
            ),
        )

    def _hessian_size(self, run: Run, state: SampledState) -> Array:
        """A Hessian may cost as much as the steps since the last one, and part of the budget."""
        xp, budget = namespace(run.point.x), self.rules.max_sfo_calls
        calls = xp.minimum(run.sfo_calls - state.hessian_calls, _HESSIAN_FRACTION * budget)
        calls = xp.minimum(calls, (budget - run.sfo_calls) / 3 - 4 * state.sizing.size)
        size = calls / self.draws.loss.product_cost(len(run.point.x))
        size = xp.minimum(size, xp.minimum(4 * state.sample.size, _LARGEST_HESSIAN_SAMPLE))
        return (size // self.draws.unit * self.draws.unit).astype(state.sample.size.dtype)

    def _measure(self, size: Array, both: Both) -> Both:
        """Restarts the model from the Hessian of a sample, unless that is too small to have one."""
        run, state = both
        draws, point, xp = self.draws, state.descent.point, namespace(run.point.x)
        measured = _hessian.measure(
            functools.partial(draws.products, point.x, sample=state.sample._replace(size=size)),
            point,
            _hessian.natural_lengths(point, run.diagonal, draws.eps),
            draws.product_accuracy,
            max_passes=2,
            held=held_at(draws.loss.constraints, point),
        )
        findings = measured.findings
        run = run.spend(measured.passes * draws.loss.product_cost(len(point.x)) * size)
        usable = (
            findings.complete
            & ~findings.flat
            & (findings.concave_fraction < 0.2)
            & (findings.blur < 0.01)
        )
        return run._replace(diagonal=findings.diagonal), state._replace(
            descent=choose(usable, state.descent.restarted(measured), state.descent),
            hessian_size=xp.where(usable, 2, 4) * size,
            hessian_calls=run.sfo_calls,
        )
