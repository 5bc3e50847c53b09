"""The method for an expectation: self-scaled Broyden steps on fresh samples that grow."""

import dataclasses

import jax

from sqnjax.core._arrays import Array, finite_or_zero, namespace, norm, repeat_while
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Limits, Start
from sqnjax.fitting.methods.on_draws import _restart, _round, _stopping
from sqnjax.fitting.methods.on_draws._base import OnSamples, SampledState
from sqnjax.fitting.methods.on_draws._excess import Excess
from sqnjax.fitting.methods.on_draws._lasting_noise import LastingNoise
from sqnjax.fitting.methods.on_draws._round import JUDGING
from sqnjax.fitting.methods.on_draws._vanishing_noise import VanishingNoise, ample_size
from sqnjax.fitting.objective import SMALLEST, OnDraws, Sample

# The first sample doubles only while the budget pays for this many gradients of it.
_FIRST_GRADIENTS = 8000
_MOST_FIRST_SAMPLES = 8  # If this many samples all give NaN, the start is at fault.
# With this many records for each factor of e in the calls, 1,000 records span any budget.
_RECORDS_PER_LOG = 45


def first_size(parameters: int, budget: int) -> int:
    """Returns the first sample's size. It grows with the budget, since tiny samples can mislead."""
    size = SMALLEST
    while size < ample_size(parameters) and size * _FIRST_GRADIENTS <= budget:
        size *= 2
    return size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampledMethod(OnSamples):
    def start(self, start: Start) -> AttemptAndState:
        sample, point = first_sample(self.objective, self.limits, self.first_size, start)
        attempt = Attempt.at(point, (sample.number + 1) * sample.size)
        state = self.state_at(attempt, start)._replace(
            sample=sample, ever_left_out=sample.number > 0
        )
        return _reported(attempt, state), state

    def state_at(self, attempt: Attempt, start: Start) -> SampledState:
        xp, point, size = start.xp, attempt.point, start.xp.asarray(self.first_size, int)
        return SampledState(
            descent=self.descent_from(point),
            sample=Sample(start.key(), 0 * size, size),
            next_size=size,
            lasting=LastingNoise.first(size),
            vanishing=VanishingNoise.first(point, size),
            excess=Excess.unknown(point.value),
            left_out=0 * size,
            ever_left_out=xp.bool_(False),
            failures=xp.int32(0),
        )

    def take_over(self, attempt: Attempt, state: SampledState) -> AttemptAndState:
        point, left_out = self.objective.point(attempt.point.x, state.sample)
        vanishing = VanishingNoise.first(point, state.sample.size)
        state = self.reopened(point, state._replace(vanishing=vanishing, left_out=left_out))
        return attempt.spend(state.sample.size)._replace(learning_rate=0 * point.value), state

    def step(self, attempt: Attempt, state: SampledState) -> AttemptAndState:
        last_record = record_number(attempt)
        if self.restarts:
            attempt, state = _restart.restart_if_due(self, attempt, state)
        for stage in _round.take, _restart.fall_back_if_due, _stopping.end_if_due:
            attempt, state = stage(self, attempt, state)
        answers = attempt.answers + (record_number(attempt) > last_record)
        return _reported(attempt._replace(answers=answers), state), state

    def apply_limits(self, attempt: Attempt, state: SampledState) -> Attempt:
        cost = state.sample.size + JUDGING * state.next_size
        return attempt.end_if(self.limits.left(attempt) < cost, Ending.BUDGET)

    def identify(self, attempt: Attempt, state: SampledState) -> list[Array]:
        """Returns losses and also the gradients' norms, since a problem may have no loss."""
        sample = Sample(state.sample.key, 0, self.first_size)
        points = [self.objective.point(at.x, sample)[0] for at in (attempt.first, attempt.point)]
        return [finite_or_zero(each) for at in points for each in (at.value, norm(at.gradient))]

    def evaluate_again(self, attempt: Attempt, state: SampledState) -> Point:
        return self.objective.point(attempt.point.x, state.sample)[0]

    def reopened(self, point: Point, state: SampledState) -> SampledState:
        descent = state.descent._replace(point=point)
        return state._replace(descent=descent, excess=Excess.unknown(point.value))


def first_sample(draws: OnDraws, limits: Limits, size: int, start: Start) -> tuple[Sample, Point]:
    """Draws samples until the loss at the start is finite. Returns that sample and that point."""
    xp, x = start.xp, start.x(draws.loss.layout)
    most = xp.minimum(_MOST_FIRST_SAMPLES, limits.max_sfo_calls // size)

    def draw_again(last: tuple[Sample, Point]) -> tuple[Sample, Point]:
        sample = last[0]._replace(number=last[0].number + 1)
        return sample, draws.point(x, sample)[0]

    none = Sample(start.key(), xp.asarray(-1, int), xp.asarray(size, int))
    unknown = draws.constraints.point(x, xp.full_like(x[0], xp.nan), x)
    return repeat_while(
        lambda last: ~xp.isfinite(last[1].value) & (last[0].number + 1 < most),
        draw_again,
        (none, unknown),
    )


def record_number(attempt: Attempt) -> Array:
    return _RECORDS_PER_LOG * namespace(attempt.point.x).log(1.0 * attempt.sfo_calls) // 1


def _reported(attempt: Attempt, state: SampledState) -> Attempt:
    metrics = {"excess_loss": state.excess.estimate, "sample_size": state.sample.size}
    return attempt._replace(metrics=metrics)
