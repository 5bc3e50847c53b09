"""For a mean of squares: a Gauss-Newton step on each fresh sample, while the loss keeps falling."""

import dataclasses
from typing import NamedTuple

import jax

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, Both, Ending, Limits, Method, Start
from sqnjax.fitting.methods.on_draws._sampled import first_sample, record_number
from sqnjax.fitting.objective import OnDraws
from sqnjax.runtime import _programs
from sqnjax.steps import _gauss_newton
from sqnjax.steps._gauss_newton import Damping, Step

_LEAST_SIZE, _MOST_SIZE = 64, 1024  # draws; the time of a step grows with their square
_LEAST_STEPS = 200  # that the budget must pay for, since the first dozens only find the damping
_WEIGHT = 0.2  # of the newest loss in the running mean of its logarithm
_FALL = 0.1  # in that mean, which counts as progress
_PATIENCE = 30  # steps without progress, and half of those before, after which the noise is lasting
_ROUNDS = 3  # fresh losses in a row that must be within a tolerance


class GaussNewtonState(NamedTuple):
    key: Array
    x: Array  # where the last step ended; the attempt has its start, whose loss is a fresh one
    damping: Damping
    level: Array  # the running mean
    least: Array  # of that mean, when it last made progress
    least_at: Array  # the step
    within: Array  # fresh losses in a row


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewtonOnDraws(Method):
    objective: OnDraws
    size: int
    passes: tuple[int, int]

    @classmethod
    def of(cls, draws: OnDraws, limits: Limits, saved: int | None) -> "GaussNewtonOnDraws | None":
        """With the largest sample that helps, fits in memory and leaves enough steps, if any."""
        layout, size = draws.loss.layout, saved or _LEAST_SIZE
        while not saved and size < min(2 * layout.size, _MOST_SIZE):
            size *= 2
        while size >= _LEAST_SIZE:
            x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
            fits, passes = _programs.analyse(_costs, draws, x, size)
            if saved or (fits and size * passes[0] * _LEAST_STEPS <= limits.max_sfo_calls):
                return cls(draws, limits, size, passes)
            size //= 2
        return None

    def start(self, start: Start) -> Both:
        sample, point = first_sample(self.objective, self.limits, self.objective.unit, start)
        xp, zero = start.xp, start.xp.int32(0)
        damping, level = Damping.first(xp, point.x.dtype), xp.log(point.value)
        state = GaussNewtonState(sample.key, point.x, damping, level, level, zero, zero)
        return self.reported(Attempt.at(point, (sample.number + 1) * sample.size)), state

    def step(self, attempt: Attempt, state: GaussNewtonState) -> Both:
        cost = self.size * choose(state.damping.coupled, *self.passes[::-1])
        affordable = self.limits.left(attempt) >= cost
        attempt = attempt.end_if(~affordable, Ending.BUDGET)
        return self.only_if(affordable, _step, attempt, state)

    def evaluate_again(self, attempt: Attempt, state: GaussNewtonState) -> Point:
        if not attempt.steps:
            return attempt.point
        step = self.on_sample(attempt.point.x, state, attempt.steps - 1)
        return Point(attempt.point.x, step.before, step.gradient)

    def reopened(self, point: Point, state: GaussNewtonState) -> GaussNewtonState:
        return state._replace(within=0 * state.within)

    def on_sample(self, x: Array, state: GaussNewtonState, number: Array) -> Step:
        step = _programs.call(
            _on_sample, self.objective, self.size, state.key, number, x, state.damping
        )
        return jax.tree.map(namespace(x).asarray, step)

    def reported(self, attempt: Attempt) -> Attempt:
        """A loss that cannot be negative bounds its own excess."""
        size = namespace(attempt.point.x).asarray(self.size, int)
        return attempt._replace(metrics={"excess_loss": attempt.point.value, "sample_size": size})


def _step(method: GaussNewtonOnDraws, old: Attempt, state: GaussNewtonState) -> Both:
    xp, step = namespace(state.x), method.on_sample(state.x, state, old.steps)
    point = Point(state.x, step.before, step.gradient)
    attempt = old.spend(step.passes * method.size)._replace(steps=old.steps + 1)
    attempt = method.reported(choose(point.is_finite, attempt._replace(point=point), attempt))
    attempt = attempt._replace(answers=old.answers + (record_number(attempt) > record_number(old)))

    level = state.level + _WEIGHT * (xp.log(attempt.point.value) - state.level)
    progress = level < state.least - _FALL
    least, least_at = choose(progress, (level, attempt.steps), (state.least, state.least_at))
    stalled = attempt.steps - least_at >= _PATIENCE + least_at // 2
    tolerance = method.limits.tolerance
    within = (state.within + 1) * (tolerance is not None and point.value <= tolerance)
    attempt = attempt.end_if(within >= _ROUNDS, Ending.ESTIMATE)
    # The method that follows can leave out draws that fail, and average noise that lasts.
    attempt = attempt.end_if(stalled | ~point.is_finite, Ending.UNCONFIRMED)
    return attempt, GaussNewtonState(
        state.key, step.x, step.damping, level, least, least_at, within
    )


def _on_sample(
    draws: OnDraws, size: int, key: Array, number: Array, x: Array, damping: Damping
) -> Step:
    root = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), 2**31 - 1)
    batch = draws.draw(jax.random.fold_in(root, number), size)
    return _gauss_newton.step(draws.loss.residuals(batch), x, damping)


def _costs(draws: OnDraws, x: jax.Array, size: int) -> tuple[bool, tuple[int, int]]:
    residuals = draws.loss.residuals(draws.draw(draws.aux_key, size))
    return _gauss_newton.fits(residuals, x), _gauss_newton.passes(residuals, x)
