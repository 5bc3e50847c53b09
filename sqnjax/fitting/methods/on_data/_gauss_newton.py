"""The method for a mean of squares with many parameters: Gauss-Newton steps on all the rows."""

import dataclasses
from typing import NamedTuple

import jax

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Start
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.objective import OnRows
from sqnjax.runtime import _programs
from sqnjax.steps import _gauss_newton
from sqnjax.steps._gauss_newton import Damping, Step

# This many multiplications in JᵀJ take about a second. With more, steps on batches do better.
_MOST_WORK = 2**35
# If the loss falls by a smaller share, the residuals are large and Newton's method is quicker.
_LEAST_FALL = 1e-4
# This many slow steps in a row let the damping change by seven orders of magnitude.
_PATIENCE = 25


class GaussNewtonDataState(NamedTuple):
    # The last step ended here. The attempt holds that step's start, whose gradient is known.
    x: Array
    damping: Damping
    slow_steps: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewtonOnData(OnData):
    passes: tuple[int, int]

    @staticmethod
    def passes_for(objective: OnRows) -> tuple[int, int] | None:
        """Returns the passes that a step costs, or `None` if it takes too much memory or time."""
        layout = objective.loss.layout
        if objective.needs_python or objective.rows.mesh:
            return None
        return _programs.analyse(
            _passes, objective, jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        )

    def start(self, start: Start) -> AttemptAndState:
        attempt = self.first_attempt(start)
        x = attempt.point.x
        return attempt, GaussNewtonDataState(x, Damping.first(start.xp, x.dtype), start.xp.int32(0))

    def step(self, attempt: Attempt, state: GaussNewtonDataState) -> AttemptAndState:
        cost = choose(state.damping.coupled, *self.passes[::-1])
        goes_on = (self.passes_left(attempt) >= cost) & (state.slow_steps < _PATIENCE)
        return self.only_if(goes_on, _step, attempt.end_if(~goes_on, Ending.UNCONFIRMED), state)

    def reopened(self, point: Point, state: GaussNewtonDataState) -> GaussNewtonDataState:
        return state


def _step(
    method: GaussNewtonOnData, attempt: Attempt, state: GaussNewtonDataState
) -> AttemptAndState:
    xp, objective = namespace(state.x), method.objective
    step = jax.tree.map(xp.asarray, _programs.call(_on_all_rows, objective, state.x, state.damping))
    attempt = attempt.spend(step.passes * objective.total)._replace(steps=attempt.steps + 1)
    is_new = (step.damping.coupled == state.damping.coupled) & (step.before < attempt.point.value)
    attempt = choose(is_new, attempt.move_to(Point(state.x, step.before, step.gradient)), attempt)
    is_slow = ~(step.after < (1 - _LEAST_FALL) * step.before)
    return attempt, GaussNewtonDataState(step.x, step.damping, (state.slow_steps + 1) * is_slow)


def _on_all_rows(objective: OnRows, x: jax.Array, damping: Damping) -> Step:
    return _gauss_newton.step(objective.loss.residuals(objective.rows.own), x, damping)


def _passes(objective: OnRows, x: jax.Array) -> tuple[int, int] | None:
    residuals = objective.loss.residuals(objective.rows.own)
    sides = sorted([len(x), jax.eval_shape(lambda: residuals(x)).size])
    suits = _gauss_newton.fits(residuals, x) and sides[0] ** 2 * sides[1] <= _MOST_WORK
    return _gauss_newton.passes(residuals, x) if suits else None
