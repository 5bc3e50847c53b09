"""The method for a mean of squares: one Gauss-Newton step on each fresh sample."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._point import Point
from sqnjax.core._types import PyTree
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Limits, Method, Start
from sqnjax.fitting.methods.on_draws import _by_residual
from sqnjax.fitting.methods.on_draws._by_residual import POOL
from sqnjax.fitting.methods.on_draws._sampled import first_sample, record_number
from sqnjax.fitting.methods.on_draws._stopping import audit_size
from sqnjax.fitting.objective import OnDraws, Sample
from sqnjax.runtime import _programs
from sqnjax.steps import _gauss_newton
from sqnjax.steps._gauss_newton import Damping, Step

_LEAST_SIZE, _MOST_SIZE = 64, 1024  # These count draws. The time of a step grows with their square.
# The budget must pay for this many steps, since the first dozens only find the damping.
_LEAST_STEPS = 200
_WEIGHT = 0.2  # The newest loss has this weight in the running mean of the loss's logarithm.
_FALL = 0.1  # A fall of this much in that mean counts as progress.
# The noise is taken to be lasting after this many steps with no progress, plus half of those
# before.
_PATIENCE = 30
_ROUNDS = 3  # This many fresh losses in a row must be within a tolerance.
_FEW = 0.01  # If a smaller share of the rows carries the loss, a plain sample has too few of them.


class GaussNewtonDrawsState(NamedTuple):
    key: Array
    # The last step ended here. The attempt holds that step's start, whose loss is on fresh draws.
    x: Array
    damping: Damping
    level: Array  # This is the running mean of the loss's logarithm.
    least: Array  # This is that mean when it last made progress.
    least_at: Array  # This is the step at which it did.
    within: Array  # This counts the latest fresh losses in a row that were within the tolerance.
    share: Array  # This is a running mean of the share of rows that carry the loss.
    pooled: Array  # This says whether the last step's draws were chosen by their residuals.


class _StepDraws(NamedTuple):
    """The draws for a step. If they came from a pool, the other fields are of the whole pool."""

    batch: PyTree
    value: Array
    gradient: Array
    share: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewtonOnDraws(Method):
    objective: OnDraws
    size: int
    passes: tuple[int, int]
    can_pool: bool

    @classmethod
    def of(cls, draws: OnDraws, limits: Limits, saved: int | None) -> "GaussNewtonOnDraws | None":
        """Returns the method with the largest sample that memory and budget allow, or `None`."""
        layout, size = draws.loss.layout, saved or _LEAST_SIZE
        while not saved and size < min(2 * layout.size, _MOST_SIZE):
            size *= 2
        while size >= _LEAST_SIZE:
            x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
            fits, passes, can_pool = _programs.analyse(_costs, draws, x, size)
            if saved or (fits and size * passes[0] * _LEAST_STEPS <= limits.max_sfo_calls):
                return cls(draws, limits, size, passes, can_pool)
            size //= 2
        return None

    def start(self, start: Start) -> AttemptAndState:
        sample, point = first_sample(self.objective, self.limits, self.objective.unit, start)
        xp, zero = start.xp, start.xp.int32(0)
        damping, level = Damping.first(xp, point.x.dtype), xp.full_like(point.value, xp.inf)
        unpooled = xp.ones_like(level), xp.bool_(False)
        state = GaussNewtonDrawsState(
            sample.key, point.x, damping, level, level, zero, zero, *unpooled
        )
        return self.reported(Attempt.at(point, (sample.number + 1) * sample.size)), state

    def step(self, attempt: Attempt, state: GaussNewtonDrawsState) -> AttemptAndState:
        passes = choose(state.damping.coupled, *self.passes[::-1]) + POOL * self.pools(state)
        affordable = self.limits.left(attempt) >= self.size * passes
        attempt = attempt.end_if(~affordable, Ending.BUDGET)
        return self.only_if(affordable, _step, attempt, state)

    def evaluate_again(self, attempt: Attempt, state: GaussNewtonDrawsState) -> Point:
        if not attempt.steps:
            return attempt.point
        return self.on_sample(attempt.point.x, state, attempt.steps - 1)[1]

    def reopened(self, point: Point, state: GaussNewtonDrawsState) -> GaussNewtonDrawsState:
        return state._replace(within=0 * state.within)

    def pools(self, state: GaussNewtonDrawsState) -> Array:
        return (state.share < _FEW) & ~state.damping.coupled & self.can_pool

    def on_sample(
        self, x: Array, state: GaussNewtonDrawsState, number: Array
    ) -> tuple[Step, Point, Array]:
        """Returns a step on a fresh sample, its start, and how evenly the rows share the loss."""
        drawing = self.objective, self.size, state.key, number, x
        sample = update_if(
            self.can_pool and state.pooled,
            lambda _: _programs.call(_from_pool, *drawing),
            _programs.call(_plain, *drawing, quick=True),
        )
        step, share = _programs.call(_on_batch, self.objective, sample.batch, x, state.damping)
        step, share, *pool = jax.tree.map(namespace(x).asarray, (step, share, *sample[1:]))
        value, gradient, share = choose(state.pooled, pool, [step.before, step.gradient, share])
        return step, Point(x, value, gradient), share

    def reported(self, attempt: Attempt) -> Attempt:
        """Returns the attempt with its metrics.

        A loss that cannot be negative bounds its own excess.
        """
        size = namespace(attempt.point.x).asarray(self.size, int)
        return attempt._replace(metrics={"excess_loss": attempt.point.value, "sample_size": size})


def _step(
    method: GaussNewtonOnDraws, old: Attempt, state: GaussNewtonDrawsState
) -> AttemptAndState:
    xp, state = namespace(state.x), state._replace(pooled=method.pools(state))
    step, point, share = method.on_sample(state.x, state, old.steps)
    calls = (step.passes + POOL * state.pooled) * method.size
    attempt = old.spend(calls)._replace(steps=old.steps + 1)
    attempt = method.reported(choose(point.is_finite, attempt._replace(point=point), attempt))
    attempt = attempt._replace(answers=old.answers + (record_number(attempt) > record_number(old)))

    # The start's own sample is so small that it can miss every large residual.
    log = xp.log(attempt.point.value)
    level = choose(old.steps == 0, log, (1 - _WEIGHT) * state.level + _WEIGHT * log)
    progress = level < state.least - _FALL
    least, least_at = choose(progress, (level, attempt.steps), (state.least, state.least_at))
    stalled = attempt.steps - least_at >= _PATIENCE + least_at // 2
    tolerance = method.limits.tolerance
    within = (state.within + 1) * (tolerance is not None and point.value <= tolerance)
    share = state.share ** (1 - _WEIGHT) * share**_WEIGHT
    state = GaussNewtonDrawsState(
        state.key, step.x, step.damping, level, least, least_at, within, share, state.pooled
    )
    if tolerance is not None:
        attempt, state = method.only_if(within >= _ROUNDS, _audit, attempt, state)
    # The method that follows can leave out draws that fail, and average noise that lasts.
    return attempt.end_if(stalled | ~point.is_finite, Ending.UNCONFIRMED), state


def _audit(
    method: GaussNewtonOnDraws, attempt: Attempt, state: GaussNewtonDrawsState
) -> AttemptAndState:
    """Ends the attempt if a large fresh sample confirms that the loss is within the tolerance."""
    draws, size = method.objective, audit_size(method.limits, attempt)
    size = choose(size > method.size, size, 0 * size)
    point, left_out = update_if(
        size > 0,
        lambda _: draws.point(attempt.point.x, Sample(state.key, attempt.steps, size)),
        (attempt.point, 0 * size),
    )
    agrees = (point.value <= method.limits.tolerance) & (left_out == 0)
    attempt = attempt.spend(size).end_if(agrees, Ending.ESTIMATE)
    return attempt, state._replace(within=0 * state.within)


def _key(key: Array, number: Array) -> jax.Array:
    root = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), 2**31 - 1)
    return jax.random.fold_in(root, number)


def _plain(draws: OnDraws, size: int, key: Array, number: Array, x: jax.Array) -> _StepDraws:
    zero = jnp.zeros((), x.dtype)
    return _StepDraws(draws.draw(_key(key, number), size), zero, jnp.zeros_like(x), zero)


def _from_pool(draws: OnDraws, size: int, key: Array, number: Array, x: jax.Array) -> _StepDraws:
    pool_key, choice_key = jax.random.split(_key(key, number))
    pool = draws.loss.residuals(draws.draw(pool_key, POOL * size))
    (values, pull), count = jax.vjp(pool, x), pool.count(x)
    squares, like = pool.squares_by_row(x, values), draws.draw(pool_key, size)
    batch = _by_residual.choose(choice_key, pool.batch, like, squares)
    share = _by_residual.carrying_share(squares)
    return _StepDraws(batch, values @ values / count, 2 * pull(values)[0] / count, share)


def _on_batch(draws: OnDraws, batch: PyTree, x: jax.Array, damping: Damping) -> tuple[Step, Array]:
    residuals = draws.loss.residuals(batch)
    step = _gauss_newton.step(residuals, x, damping)
    squares = residuals.squares_by_row(x, step.values)
    return step, _by_residual.carrying_share(squares) if squares else jnp.ones((), x.dtype)


def _costs(draws: OnDraws, x: jax.Array, size: int) -> tuple[bool, tuple[int, int], bool]:
    one, pool = (draws.loss.residuals(draws.draw(draws.aux_key, n * size)) for n in (1, POOL))
    can_pool = _by_residual.can_choose(pool, one.batch, x)
    return _gauss_newton.fits(one, x), _gauss_newton.passes(one, x), can_pool
