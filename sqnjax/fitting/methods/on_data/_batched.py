"""The method for many parameters and many rows: scaled L-BFGS with variance reduction."""

import dataclasses
from typing import Any

import jax

from sqnjax.core._arrays import choose, namespace
from sqnjax.curvature import CurvatureModel, scaled_lbfgs
from sqnjax.curvature._on_device import on_device
from sqnjax.fitting.engine import Attempt, AttemptAndState, Start
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._limited_memory import LimitedMemory, LimitedState
from sqnjax.steps._round_settings import Rounds
from sqnjax.steps._rounds import Round

# After this many failed rounds, the learning rate has fallen by ten orders of magnitude.
_MOST_FAILURES = 25


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BatchedMethod(LimitedMemory):
    rounds: Rounds

    most_idle = 3  # Near the minimum, one or two rounds in a row fail by chance.

    def model(self, initial_curvature: Any = 1.0) -> CurvatureModel:
        pairs_per_round = self.rounds.snapshot_every // self.rounds.pair_every + 1
        options = {"rescale_every": pairs_per_round, "initial_curvature": initial_curvature}
        return on_device(scaled_lbfgs(memory_size=self.rounds.memory_size, **options))

    def state_at(self, attempt: Attempt, start: Start) -> LimitedState:
        return super().state_at(attempt, start)._replace(key=start.key())

    def take_over(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        rate = 0 * attempt.learning_rate + self.rounds.learning_rate
        return attempt._replace(learning_rate=rate), state

    def descend(self, attempt: Attempt, state: LimitedState) -> AttemptAndState:
        objective, model, first = self.objective, self.model(), attempt.first.value
        resolution, rate = Resolution.at(objective, attempt, attempt.point), attempt.learning_rate
        batches = objective.batches(attempt.steps)
        budget = self.limits.left(attempt) - objective.total
        round = Round(
            self.rounds,
            model,
            batches,
            state.key,
            attempt.steps,
            rate,
            budget,
            resolution.round_off,
        )
        end = round.take(
            attempt.point, state.curvature, objective.constraints, objective.point, first
        )
        attempt = choose(end.judged, attempt.move_to(end.point).spend(objective.total), attempt)
        rate, steps = self.rounds.next_learning_rate(rate, end.kept), attempt.steps + end.steps
        attempt = attempt.spend(end.batch_calls)._replace(steps=steps, learning_rate=rate)

        failures = namespace(first).where(end.kept, 0, state.idle + 1)
        gain = end.point.gradient @ model.precondition(end.curvature, end.point.gradient) / 2
        finished = self.is_finished(gain, resolution)
        rounded = (gain <= resolution.negligible) | (gain <= objective.eps**1.5 * abs(first))
        # Without this, rounds that fail only by round-off go on, and a fit takes a fifth more
        # calls.
        exhausted = rounded & (failures >= self.most_idle)
        due = finished | exhausted | (failures >= _MOST_FAILURES)
        return attempt, state._replace(curvature=end.curvature, idle=failures, due=due)

    def after_newton_step(self, attempt: Attempt) -> Attempt:
        # The failed rounds before the check have cut the rate so far that new ones would barely
        # move.
        rate = namespace(attempt.point.x).maximum(attempt.learning_rate, self.rounds.learning_rate)
        return attempt._replace(learning_rate=rate)
