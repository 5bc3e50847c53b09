"""For an expectation: self-scaled Broyden, a line search, and fresh samples that grow."""

import dataclasses

import jax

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
from sqnjax.core._point import Point
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting.engine import Attempt, Ending, Method, Start
from sqnjax.fitting.methods.on_draws._excess import Excess, confirm
from sqnjax.fitting.methods.on_draws._lasting_noise import LastingNoise, restart_if_due
from sqnjax.fitting.methods.on_draws._round import JUDGING, Both, Round, SampledState
from sqnjax.fitting.methods.on_draws._vanishing_noise import VanishingNoise, ample_size
from sqnjax.fitting.objective import SMALLEST, OnDraws, Sample
from sqnjax.steps._choice import AnyDescent, can_restart, descent_from, self_scaled_for
from sqnjax.steps._line_search import LONGEST_STEP

_FIRST_GRADIENTS = 8000  # that the budget must pay for, if the first sample is to be larger
_MOST_FIRST_SAMPLES = 8  # if all of these are NaN, the start is at fault
_MOST_FAILURES = 12  # rounds in a row, which bad luck does not explain
_GRADIENTS_AFTER_FALLBACK = 100  # that the budget must pay for, if the sample is then to double
_RECORDS_PER_LOG = 45  # so that 1,000 records span any budget


def first_size(parameters: int, budget: int) -> int:
    """Tiny samples can lead a nonconvex model astray, so a large budget starts on larger ones."""
    size = SMALLEST
    while size < ample_size(parameters) and size * _FIRST_GRADIENTS <= budget:
        size *= 2
    return size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampledMethod(Method):
    objective: OnDraws
    first_size: int

    @property
    def model(self) -> CurvatureModel:
        return self_scaled_for(self.objective.constraints, self.objective.loss.layout.size)

    @property
    def restarts(self) -> bool:
        return can_restart(self.objective.constraints, self.objective.loss.layout.size)

    def start(self, start: Start) -> Both:
        sample, point = self._first_sample(start)
        state = SampledState(
            descent=self._descent_from(point),
            sample=sample,
            next_size=sample.size,
            lasting=LastingNoise.first(sample.size),
            vanishing=VanishingNoise.first(point, sample.size),
            excess=Excess.unknown(point.value),
            left_out=0 * sample.size,
            ever_left_out=sample.number > 0,
            failures=start.xp.int32(0),
        )
        return _reported(Attempt.at(point, (sample.number + 1) * sample.size), state), state

    def step(self, attempt: Attempt, state: SampledState) -> Both:
        round, calls = Round(self.objective, self.limits, self.model), attempt.sfo_calls
        if self.restarts:
            attempt, state = self._restart_if_due(attempt, state)
        attempt, state = round.take(attempt, state)
        fallback = state.vanishing.fallback.after(attempt.point, round.is_trusted(attempt, state))
        state = state._replace(vanishing=state.vanishing._replace(fallback=fallback))
        due = fallback.due & (self.limits.affordable(attempt, state.sample.size) > 0)
        attempt, state = self._check(*update_if(due, self._fall_back, (attempt, state)))

        xp = namespace(attempt.point.x)
        old, new = (
            xp.floor(_RECORDS_PER_LOG * xp.log(1.0 * c)) for c in (calls, attempt.sfo_calls)
        )
        return _reported(attempt._replace(answers=attempt.answers + (new > old)), state), state

    def apply_limits(self, attempt: Attempt, state: SampledState) -> Attempt:
        cost = state.sample.size + JUDGING * state.next_size
        return attempt.end_if(self.limits.left(attempt) < cost, Ending.BUDGET)

    def identify(self, attempt: Attempt, state: SampledState) -> list[Array]:
        """With the gradients' sizes, since there may be no loss."""
        sample = Sample(state.sample.key, 0, self.first_size)
        points = [self.objective.point(at.x, sample)[0] for at in (attempt.first, attempt.point)]
        return [finite_or_zero(each) for at in points for each in (at.value, norm(at.gradient))]

    def _descent_from(self, point: Point) -> AnyDescent:
        return descent_from(point, self.objective.constraints, self.model, restarts=self.restarts)

    def _first_sample(self, start: Start) -> tuple[Sample, Point]:
        """The first that has a finite loss."""
        xp, draws, x = start.xp, self.objective, start.x(self.objective.loss.layout)
        most = xp.minimum(_MOST_FIRST_SAMPLES, self.limits.max_sfo_calls // self.first_size)

        def draw_again(last: tuple[Sample, Point]) -> tuple[Sample, Point]:
            sample = last[0]._replace(number=last[0].number + 1)
            return sample, draws.point(x, sample)[0]

        none = Sample(start.key(), xp.asarray(-1, int), xp.asarray(self.first_size, int))
        unknown = draws.constraints.point(x, xp.full_like(x[0], xp.nan), x)
        return repeat_while(
            lambda last: ~xp.isfinite(last[1].value) & (last[0].number + 1 < most),
            draw_again,
            (none, unknown),
        )

    def _restart_if_due(self, attempt: Attempt, state: SampledState) -> Both:
        # A network's Hessian would not help, and its sample does not grow for noise that stays.
        wanted = (state.sample.size > self.first_size) & ~state.vanishing.holds
        reserve, now = (JUDGING + 1) * state.next_size, (attempt, state.descent, state.lasting)
        attempt, descent, lasting = restart_if_due(
            self.objective, self.limits, state.sample, wanted, reserve, now
        )
        return attempt, state._replace(descent=descent, lasting=lasting)

    def _fall_back(self, both: Both) -> Both:
        """If the earlier point is still better, starts afresh from it with a larger sample."""
        attempt, state = both
        xp, size, fallback = namespace(attempt.point.x), state.next_size, state.vanishing.fallback
        earlier = self.objective.point_in_domain(fallback.x, state.sample, state.left_out)
        attempt, better = attempt.spend(state.sample.size), earlier.value < attempt.point.value
        doubles = better & (self.limits.affordable(attempt, size) > _GRADIENTS_AFTER_FALLBACK)
        size, point = xp.where(doubles, 2 * size, size), choose(better, earlier, attempt.point)
        fallback = fallback.restarted(point, xp.where(better, size, fallback.least_size))
        return attempt._replace(point=point), state._replace(
            descent=choose(better, self._descent_from(earlier), state.descent),
            next_size=size,
            vanishing=state.vanishing._replace(fallback=fallback),
            excess=Excess.unknown(point.value),
        )

    def _check(self, attempt: Attempt, state: SampledState) -> Both:
        xp, stuck = namespace(attempt.point.x), state.failures >= _MOST_FAILURES
        vanishes = state.vanishing.holds
        # Where the noise vanishes, so does the default tolerance. Only a spike could raise it.
        within = state.excess.is_within(self.limits) & (
            ~vanishes | (self.limits.tolerance is not None)
        )
        # A loss that vanishes bounds its own excess, whatever its curvature.
        bounded = within & vanishes

        def confirmed(both: tuple[Attempt, Excess]) -> tuple[Attempt, Excess]:
            return confirm(
                self.objective, self.limits, self.model, state.descent, state.sample, *both
            )

        attempt, excess = update_if((within | stuck) & ~bounded, confirmed, (attempt, state.excess))
        overflowing = attempt.point.value < -(xp.finfo(attempt.point.x.dtype).max ** 0.5)
        unbounded = overflowing | (attempt.learning_rate >= LONGEST_STEP)
        causes = [(unbounded, Ending.NO_MINIMUM), (state.ever_left_out, Ending.NAN_DRAWS)]
        attempt = attempt.end_if(bounded, Ending.ESTIMATE)
        attempt = attempt.end_if(stuck | overflowing, first_true(causes, Ending.NO_PROGRESS))
        partial = (attempt.ending == Ending.ESTIMATE) & state.ever_left_out
        ending = xp.int32(xp.where(partial, Ending.ESTIMATE_OF_FINITE, attempt.ending))
        return attempt._replace(ending=ending), state._replace(excess=excess)


def _reported(attempt: Attempt, state: SampledState) -> Attempt:
    metrics = {"excess_loss": state.excess.estimate, "sample_size": state.sample.size}
    return attempt._replace(metrics=metrics)
