"""For many parameters: scaled L-BFGS, variance-reduced rounds, and batches between snapshots."""

import dataclasses
from typing import Any, NamedTuple

import jax

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel, scaled_lbfgs
from sqnjax.curvature._on_device import on_device
from sqnjax.fitting.engine import Attempt, AttemptAndState, Start
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data import _newton_check
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.fitting.methods.on_data._newton_check import CheckedByNewton, unchecked
from sqnjax.steps._round_settings import Rounds
from sqnjax.steps._rounds import Round

_FAILURES_AT_ROUND_OFF = 3  # rounds in a row, since near the minimum one or two fail by chance
_MOST_FAILURES = 25  # by when the learning rate has fallen ten orders of magnitude


class BatchedState(NamedTuple):
    curvature: PyTree
    key: Array
    failures: Array  # rounds in a row
    due: Array
    check: Check
    blocked: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BatchedMethod(CheckedByNewton):
    rounds: Rounds

    def model(self, initial_curvature: Any = 1.0) -> CurvatureModel:
        pairs_per_round = self.rounds.snapshot_every // self.rounds.pair_every + 1
        options = {"rescale_every": pairs_per_round, "initial_curvature": initial_curvature}
        return on_device(scaled_lbfgs(memory_size=self.rounds.memory_size, **options))

    def state_at(self, attempt: Attempt, start: Start) -> BatchedState:
        curvature = self.first_curvature(attempt.point)
        return BatchedState(curvature, start.key(), start.xp.int32(0), *unchecked(attempt.point))

    def take_over(self, attempt: Attempt, state: BatchedState) -> AttemptAndState:
        rate = 0 * attempt.learning_rate + self.rounds.learning_rate
        return attempt._replace(learning_rate=rate), state

    def step(self, attempt: Attempt, state: BatchedState) -> AttemptAndState:
        stuck = state.failures >= _FAILURES_AT_ROUND_OFF
        return self.check_or_go_on(attempt, state, stuck, _check, _round)


def _round(method: BatchedMethod, attempt: Attempt, state: BatchedState) -> AttemptAndState:
    objective, model, first = method.objective, method.model(), attempt.first.value
    resolution, rate = Resolution.at(objective, attempt, attempt.point), attempt.learning_rate
    batches, budget = (
        objective.batches(attempt.steps),
        method.limits.left(attempt) - objective.total,
    )
    round = Round(
        method.rounds, model, batches, state.key, attempt.steps, rate, budget, resolution.round_off
    )
    end = round.take(attempt.point, state.curvature, objective.constraints, objective.point, first)
    attempt = choose(end.judged, attempt.move_to(end.point).spend(objective.total), attempt)
    rate, steps = method.rounds.next_learning_rate(rate, end.kept), attempt.steps + end.steps
    attempt = attempt.spend(end.batch_calls)._replace(steps=steps, learning_rate=rate)

    failures = namespace(first).where(end.kept, 0, state.failures + 1)
    gain = end.point.gradient @ model.precondition(end.curvature, end.point.gradient) / 2
    finished = method.is_finished(gain, resolution)
    rounded = (gain <= resolution.negligible) | (gain <= objective.eps**1.5 * abs(first))
    exhausted = rounded & (failures >= _FAILURES_AT_ROUND_OFF)
    # A penalty slopes along directions with no curvature, where pairs inflate the model.
    inflated = (failures >= 2) & (gain > first - end.point.value) & ~rounded
    curvature = update_if(inflated, _without_pairs, end.curvature)
    due = finished | exhausted | (failures >= _MOST_FAILURES)
    return attempt, state._replace(curvature=curvature, failures=failures, due=due)


def _check(method: BatchedMethod, attempt: Attempt, state: BatchedState) -> AttemptAndState:
    attempt, state = _newton_check.step(method, attempt, state)
    rate = namespace(attempt.point.x).maximum(attempt.learning_rate, method.rounds.learning_rate)
    return attempt._replace(learning_rate=rate), state._replace(failures=0 * state.failures)


def _without_pairs(curvature: PyTree) -> PyTree:
    return curvature._replace(memory=jax.tree.map(jax.numpy.zeros_like, curvature.memory))
