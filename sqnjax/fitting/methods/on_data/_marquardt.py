"""The method for a mean of squares with few parameters: Levenberg-Marquardt, then a Newton check.

It is small and uses no LAPACK, so that thousands of fits under `vmap` compile and run quickly.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._arrays import Array, choose, first_true, namespace, repeat_while, solve_positive
from sqnjax.core._point import BEYOND_ROUND_OFF, ULPS, Point
from sqnjax.core._types import PyTree
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Start
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.objective import FlatLoss

_FIRST_DAMPING = 0.1  # This is a share of the diagonal. A bolder first step can land on a plateau.
_GOOD, _POOR = 0.75, 0.25  # These are shares of the predicted fall, as in any trust region.
# These multiply the damping after a good step and after a poor one.
_EASING, _TIGHTENING = 0.2, 3.0
# A fit that needs more steps is in a curved valley, where the next method is quicker.
_MOST_STEPS = 25
# Under `vmap` every lane waits for the slowest, so even a method with no successor has a limit.
_MOST_STEPS_ALONE = 1000
# Each Newton step squares the error, so a fit that needs more is not near a minimum.
_MOST_NEWTON_STEPS = 6


class MarquardtState(NamedTuple):
    matrix: Array  # This is the Gauss-Newton Hessian at the attempt's point.
    scales: Array  # These are the largest values that its diagonal has had (Moré, 1978).
    damping: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Marquardt(OnData):
    # If no method follows, the check comes at the end, when all lanes of a `vmap` are ready.
    is_alone: bool

    def start(self, start: Start) -> AttemptAndState:
        point, matrix = self.evaluate(start.x(self.objective.loss.layout))
        attempt = self.first_attempt(start, point).spend((len(matrix) - 1) * self.objective.total)
        damping = start.xp.full_like(point.value, _FIRST_DAMPING)
        return attempt, MarquardtState(matrix, matrix.diagonal(), damping)

    def step(self, attempt: Attempt, state: MarquardtState) -> AttemptAndState:
        xp, here, n = namespace(state.matrix), attempt.point, len(state.matrix)
        attempt = attempt._replace(diagonal=state.matrix.diagonal())
        resolution = Resolution.at(self.objective, attempt, here)
        ridge = xp.maximum(state.damping * state.scales, self.ridge * attempt.diagonal)
        direction = -solve_positive(state.matrix + xp.diag(ridge), here.gradient)[0]
        predicted = -direction @ (here.gradient + state.matrix @ direction / 2)
        end, matrix = self.evaluate(here.x + direction)

        fall = here.value - end.value
        is_kept = (fall > 0) & end.is_finite & xp.isfinite(matrix.sum())
        factor = first_true(
            [(fall > _GOOD * predicted, _EASING), (fall > _POOR * predicted, 1.0)], _TIGHTENING
        )
        damping = state.damping * xp.where(is_kept, factor, _TIGHTENING).astype(fall.dtype)
        attempt = choose(is_kept, attempt.move_to(end), attempt).spend(n * self.objective.total)
        attempt = self.limits.apply_tolerance(attempt._replace(steps=attempt.steps + 1))
        matrix = choose(is_kept, matrix, state.matrix)
        state = MarquardtState(matrix, xp.maximum(state.scales, matrix.diagonal()), damping)

        most_steps = _MOST_STEPS_ALONE if self.is_alone else _MOST_STEPS
        is_done = ~(predicted > resolution.round_off) | (attempt.steps >= most_steps)
        attempt = attempt.end_if(is_done | (self.passes_left(attempt) < n), Ending.UNCONFIRMED)
        return self.only_if(
            not self.is_alone and attempt.ending == Ending.UNCONFIRMED, _check, attempt, state
        )

    def conclude(self, attempt: Attempt, state: MarquardtState) -> Attempt:
        return super().conclude(_check(self, attempt, state)[0], state)

    def evaluate_again(self, attempt: Attempt, state: MarquardtState) -> Point:
        exact = attempt.ending == Ending.MINIMUM
        return self.evaluate(attempt.point.x, exact=exact)[0]

    def reopened(self, point: Point, state: MarquardtState) -> MarquardtState:
        return state

    def evaluate(self, x: Array, *, exact: bool = False) -> tuple[Point, Array]:
        function = _with_hessian if exact else with_gauss_newton
        value, gradient, matrix = self.objective.mean(function, self.objective.total, x)
        return Point(x, value, gradient), matrix

    @property
    def ridge(self) -> float:
        """The share of the diagonal to add, so that round-off leaves no eigenvalue below zero."""
        return 2 * self.objective.loss.layout.size * self.objective.eps


def _check(method: Marquardt, attempt: Attempt, state: MarquardtState) -> AttemptAndState:
    """Takes Newton steps until one would gain nothing, or else leaves the fit `UNCONFIRMED`."""
    xp, objective, n = namespace(state.matrix), method.objective, len(state.matrix)
    Carry = tuple[Attempt, Array, Array]

    def newton(carry: Carry) -> Carry:
        attempt, x, steps_left = carry
        point, hessian = method.evaluate(x, exact=True)
        diagonal = abs(hessian.diagonal())
        attempt = attempt.spend((n + 1) * objective.total)._replace(diagonal=diagonal)
        resolution = Resolution.at(objective, attempt, point)
        step, pivot = solve_positive(hessian + xp.diag(method.ridge * diagonal), point.gradient)
        is_sound = (pivot > 0) & (point.value <= attempt.point.value + resolution.round_off)
        is_least = is_sound & (point.gradient @ step / 2 <= resolution.negligible)
        attempt = method.limits.apply_tolerance(
            choose(is_sound, attempt.move_to(point), attempt)._replace(
                ending=xp.int32(Ending.NOT_YET)
            )
        )
        is_ignored = diagonal * xp.maximum(x**2, 1) <= BEYOND_ROUND_OFF * resolution.round_off
        is_flat = pivot < ULPS * method.ridge
        is_coarse = (
            resolution.grid
            > BEYOND_ROUND_OFF * resolution.least_error + point.value / BEYOND_ROUND_OFF
        )
        is_doubtful = is_ignored.any() | (is_flat & (is_coarse | (not method.is_alone)))
        claims = is_least & ~is_doubtful & (method.limits.tolerance is None)
        attempt = attempt.end_if(claims, choose(is_flat, Ending.COLLINEAR, Ending.MINIMUM))
        steps_left = xp.where(is_sound & ~(is_least & is_doubtful), steps_left - 1, 0)
        return attempt.end_if(True, Ending.UNCONFIRMED), x - step, steps_left

    def is_due(carry: Carry) -> Array:
        is_open = (carry[0].ending == Ending.UNCONFIRMED) & (carry[2] > 0)
        return is_open & (method.passes_left(carry[0]) > n)

    attempt = repeat_while(
        is_due, newton, (attempt, attempt.point.x, xp.int32(_MOST_NEWTON_STEPS))
    )[0]
    is_spent = (
        method.is_alone
        & (attempt.ending == Ending.UNCONFIRMED)
        & (method.passes_left(attempt) <= n)
    )
    return attempt._replace(ending=xp.int32(choose(is_spent, Ending.BUDGET, attempt.ending))), state


def with_gauss_newton(loss: FlatLoss, x: jax.Array, batch: PyTree) -> tuple[jax.Array, ...]:
    """Returns the loss, its gradient, and the Gauss-Newton Hessian 2JᵀJ / m."""
    residuals = loss.residuals(batch)
    (values, jacobian), count = residuals.jacobian(x), residuals.count(x)
    return (
        values @ values / count,
        values @ jacobian * (2 / count),
        jacobian.T @ jacobian * (2 / count),
    )


def _with_hessian(loss: FlatLoss, x: jax.Array, batch: PyTree) -> tuple[jax.Array, ...]:
    (value, gradient), push = jax.linearize(lambda x: loss.value_and_gradient(x, batch), x)
    return value, gradient, jax.vmap(push)(jnp.eye(len(x), dtype=x.dtype))[1]
