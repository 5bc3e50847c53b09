"""For many parameters and a cheap pass: L-BFGS, a line search, and all the rows at every step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from sqnjax.core._arrays import Array, choose, namespace, repeat_while, update_if
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel
from sqnjax.curvature._on_device import on_device
from sqnjax.curvature._running_lbfgs import forgotten, running_lbfgs
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Start
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data import _newton_check
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.fitting.methods.on_data._newton_check import CheckedByNewton, unchecked
from sqnjax.runtime import _programs
from sqnjax.steps._choice import descent_with

_LEAST_STEPS = 8  # in a compiled round, since a return to Python costs as much as several
_GROWTH = 4  # a later round adds 1 / this to the steps, so a time limit is overshot by no more
_MOST_STEPS = 500  # in a round, which Ctrl-C must wait for
_MOST_IDLE_STEPS = 10  # in a row, that round-off hides, before a Newton step is tried


class FullBatchState(NamedTuple):
    curvature: PyTree
    idle: Array  # steps in a row
    due: Array
    check: Check
    blocked: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FullBatchMethod(CheckedByNewton):
    memory_size: int
    hand_over_at: Array = None  # in oracle calls. With this, the next method checks the answer.

    def model(self, initial_curvature: Any = 1.0) -> CurvatureModel:
        return on_device(running_lbfgs(self.memory_size, initial_curvature))

    def state_at(self, attempt: Attempt, start: Start) -> FullBatchState:
        curvature = self.first_curvature(attempt.point)
        return FullBatchState(curvature, start.xp.int32(0), *unchecked(attempt.point))

    def take_over(self, attempt: Attempt, state: FullBatchState) -> AttemptAndState:
        return attempt, state

    def step(self, attempt: Attempt, state: FullBatchState) -> AttemptAndState:
        if self.hand_over_at is not None:
            is_done = state.due | (attempt.sfo_calls >= self.hand_over_at)
            attempt = attempt.end_if(is_done, Ending.UNCONFIRMED)
            return self.only_if(attempt.going, _round, attempt, state)
        stuck = state.idle >= _MOST_IDLE_STEPS
        return self.check_or_go_on(attempt, state, stuck, _check, _round)


def _round(method: FullBatchMethod, attempt: Attempt, state: FullBatchState) -> AttemptAndState:
    """One step, or several in one program where Python has no part in a pass."""
    objective = method.objective
    if objective.chunk or objective.rows.mesh or namespace(attempt.point.x) is not np:
        return _step(method, attempt, state)
    moved, (curvature, idle, due) = _programs.call(_steps, method, attempt, state, quick=True)
    moved, idle, due = jax.tree.map(lambda leaf: np.asarray(leaf)[()], (moved, idle, due))
    moved = moved._replace(answers=attempt.answers + 1)  # one record a round
    return moved, state._replace(curvature=curvature, idle=idle, due=due)


def _steps(method: FullBatchMethod, attempt: Attempt, state: FullBatchState) -> AttemptAndState:
    end = attempt.steps + (attempt.steps // _GROWTH).clip(_LEAST_STEPS, _MOST_STEPS)

    def going(now: AttemptAndState) -> Array:
        goes_on = method.apply_limits(*now).going & (now[0].steps < end)
        return goes_on & (~now[1].due | (now[0].steps == attempt.steps))

    moved, state = repeat_while(going, lambda now: _step(method, *now), (attempt, state))
    return moved, state[:3]


def _step(method: FullBatchMethod, attempt: Attempt, state: FullBatchState) -> AttemptAndState:
    xp, objective, here = namespace(attempt.point.x), method.objective, attempt.point
    resolution = Resolution.at(objective, attempt, here)
    descent, move = descent_with(here, objective.constraints, state.curvature).step(
        method.model(),
        objective.point,
        None,
        round_off=resolution.round_off,
        max_evaluations=method.passes_left(attempt),
    )
    attempt = attempt.stepped(move, objective.total)
    attempt = choose(move.end.value <= attempt.first.value, attempt.move_to(move.end), attempt)

    gain = here.gradient @ (here.x - move.end.x) / 2  # as the slope shows it, free of round-off
    idle = xp.where(gain > resolution.negligible, 0, state.idle + 1)
    idle = xp.where(move.informative, idle, _MOST_IDLE_STEPS)
    due = method.is_finished(gain, resolution) | (idle >= _MOST_IDLE_STEPS)
    return attempt, state._replace(curvature=descent.curvature, idle=xp.int32(idle), due=due)


def _check(method: FullBatchMethod, attempt: Attempt, state: FullBatchState) -> AttemptAndState:
    attempt, state = _newton_check.step(method, attempt, state)
    # If a Newton step gains visibly where the model was stuck, the model has gone wrong.
    misled = (state.idle >= _MOST_IDLE_STEPS) & ~state.due
    curvature = update_if(misled, forgotten, state.curvature)
    return attempt, state._replace(curvature=curvature, idle=0 * state.idle)
