"""The method for many parameters and a cheap pass: L-BFGS with a line search, on all the rows."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sqnjax.core._arrays import Array, choose, namespace, repeat_while
from sqnjax.curvature import CurvatureModel
from sqnjax.curvature._on_device import on_device
from sqnjax.curvature._running_lbfgs import running_lbfgs
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._limited_memory import LimitedMemory, LimitedState
from sqnjax.runtime import _programs
from sqnjax.steps._choice import descent_with

# A compiled round has at least this many steps, since a return to Python costs several.
_LEAST_STEPS = 8
# A round adds at most 1 / this to the steps so far, so it overshoots a time limit by no more.
_GROWTH = 4
_MOST_STEPS = 500  # Ctrl-C must wait for a round, so its steps are limited.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FullBatchMethod(LimitedMemory):
    memory_size: int
    # If this is set, the next method takes over after so many oracle calls, and checks the answer.
    hand_over_at: Array = None

    most_idle = 10  # The method is stuck after this many steps in a row whose gain round-off hides.

    def model(self, initial_curvature: Any = 1.0) -> CurvatureModel:
        return on_device(running_lbfgs(self.memory_size, initial_curvature))

    def step(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        if self.hand_over_at is None:
            return super().step(attempt, state)
        is_done = state.due | (attempt.sfo_calls >= self.hand_over_at)
        attempt = attempt.end_if(is_done, Ending.UNCONFIRMED)
        return self.only_if(attempt.going, FullBatchMethod.descend, attempt, state)

    def descend(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        """Takes one step, or several in one program if a pass over the rows needs no Python."""
        if self.objective.chunk or self.objective.rows.mesh or namespace(attempt.point.x) is not np:
            return _step(self, attempt, state)
        moved, curvature, idle, due = _programs.call(_steps, self, attempt, state, quick=True)
        moved, idle, due = jax.tree.map(lambda leaf: np.asarray(leaf)[()], (moved, idle, due))
        # The history gets one record for each round.
        moved = moved._replace(answers=attempt.answers + 1)
        return moved, state._replace(curvature=curvature, idle=idle, due=due)


def _steps(method: FullBatchMethod, attempt: Attempt, state: LimitedState) -> tuple[Any, ...]:
    end = attempt.steps + (attempt.steps // _GROWTH).clip(_LEAST_STEPS, _MOST_STEPS)

    def going(now: AttemptAndState) -> Array:
        goes_on = method.apply_limits(*now).going & (now[0].steps < end)
        return goes_on & (~now[1].due | (now[0].steps == attempt.steps))

    moved, state = repeat_while(going, lambda now: _step(method, *now), (attempt, state))
    return moved, state.curvature, state.idle, state.due


def _step(method: FullBatchMethod, attempt: Attempt, state: LimitedState) -> AttemptAndState:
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

    # The slope shows the gain without the round-off of the loss.
    gain = here.gradient @ (here.x - move.end.x) / 2
    idle = xp.where(gain > resolution.negligible, 0, state.idle + 1)
    idle = xp.where(move.informative, idle, method.most_idle)
    due = method.is_finished(gain, resolution) | (idle >= method.most_idle)
    return attempt, state._replace(curvature=descent.curvature, idle=xp.int32(idle), due=due)
