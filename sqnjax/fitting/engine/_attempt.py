"""One attempt at a minimum: how far it has got, its limits, and its history."""

from typing import NamedTuple

import jax
import numpy as np

from sqnjax.core._arrays import Array, choose, namespace, norm
from sqnjax.core._point import Move, Point
from sqnjax.core._records import History
from sqnjax.fitting.engine._endings import Ending


class Attempt(NamedTuple):
    """The progress of a fit, which every method keeps up to date."""

    first: Point
    point: Point  # This is the best point so far.
    diagonal: Array  # This is the Hessian's diagonal as last measured, or zeros before that.
    learning_rate: Array
    steps: Array
    sfo_calls: Array
    answers: Array  # This counts the times that `point` has been replaced.
    ending: Array
    metrics: dict[str, Array]  # These go into the history, beside those that every method has.

    @classmethod
    def at(cls, first: Point, sfo_calls: Array) -> "Attempt":
        xp = namespace(first.x)
        attempt = cls(
            first=first,
            point=first,
            diagonal=xp.zeros_like(first.x),
            learning_rate=xp.ones_like(first.value),
            steps=xp.int32(0),
            sfo_calls=xp.asarray(sfo_calls, int),
            answers=xp.int32(0),
            ending=xp.int32(Ending.NOT_YET),
            metrics={},
        )
        finite = xp.isfinite(first.value) & xp.isfinite(first.gradient).all()
        return attempt.end_if(~finite, Ending.NOT_FINITE)

    @property
    def going(self) -> Array:
        return self.ending == Ending.NOT_YET.value  # NumPy is slow to read an enum.

    def spend(self, sfo_calls: Array) -> "Attempt":
        return self._replace(sfo_calls=self.sfo_calls + sfo_calls)

    def stepped(self, move: Move, sample_size: Array) -> "Attempt":
        paid = self.spend(move.evaluations * sample_size)
        return paid._replace(steps=self.steps + 1, learning_rate=move.step)

    def move_to(self, point: Point) -> "Attempt":
        return self._replace(point=point, answers=self.answers + 1)

    def end_if(self, condition: Array, ending: Array) -> "Attempt":
        """Returns the attempt with this ending if the condition holds and it has none yet."""
        ending = choose(condition & self.going, ending, self.ending)
        return self._replace(ending=namespace(self.point.x).int32(ending))


class Limits(NamedTuple):
    max_sfo_calls: Array
    tolerance: Array | None
    is_default: bool  # If the user set no budget, then reaching ours deserves a warning.
    records: int = 1000  # This is the length of the history.

    def left(self, attempt: Attempt) -> Array:
        return self.max_sfo_calls - attempt.sfo_calls

    def affordable(self, attempt: Attempt, cost: Array) -> Array:
        """Returns how many times the rest of the budget can pay this cost."""
        return self.left(attempt) // cost

    def apply_tolerance(self, attempt: Attempt) -> Attempt:
        if self.tolerance is None:
            return attempt
        return attempt.end_if(norm(attempt.point.gradient) <= self.tolerance, Ending.TOLERANCE)


def first_history(attempt: Attempt, records: int) -> History:
    xp = namespace(attempt.point.x)
    return jax.tree.map(lambda entry: xp.full(records, entry), _record(attempt))


def _record(attempt: Attempt) -> History:
    metrics = {
        "loss": attempt.point.value,
        "gradient_norm": norm(attempt.point.gradient),
        "learning_rate": attempt.learning_rate,
        "ending": attempt.ending,
    }
    return History(attempt.steps, attempt.sfo_calls, metrics | attempt.metrics)


def write_record(history: History, index: Array, attempt: Attempt) -> History:
    """Returns the history with this record and all later ones set to the attempt.

    Once the history is full, its last record is overwritten.
    """
    xp, length = namespace(attempt.point.x), len(history.steps)
    later = np.arange(length, dtype=np.int32) >= xp.minimum(index, length - 1)
    return jax.tree.map(
        lambda old, new: xp.where(later, xp.asarray(new, old.dtype), old), history, _record(attempt)
    )
