"""What every method of fitting keeps, and the records made of that."""

from typing import NamedTuple

import jax
import numpy as np

from sqnjax.core._arrays import Array, namespace, norm
from sqnjax.core._records import History
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._point import Point


class Run(NamedTuple):
    """What every method keeps up to date."""

    first: Point
    point: Point  # the answer so far
    diagonal: Array  # of the Hessian, when it was last measured; zeros before that
    learning_rate: Array
    steps: Array
    sfo_calls: Array
    answers: Array  # how often the answer has been judged
    ending: Array
    metrics: dict[str, Array]  # for the history, beyond those that every method has

    @classmethod
    def at(cls, first: Point, sfo_calls: Array) -> "Run":
        xp = namespace(first.x)
        run = cls(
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
        return run.end_if(~finite, Ending.NOT_FINITE)

    @property
    def going(self) -> Array:
        return self.ending == Ending.NOT_YET

    def spend(self, sfo_calls: Array) -> "Run":
        return self._replace(sfo_calls=self.sfo_calls + sfo_calls)

    def move_to(self, point: Point) -> "Run":
        return self._replace(point=point, answers=self.answers + 1)

    def end_if(self, condition: Array, ending: Array) -> "Run":
        """The first ending stands."""
        xp = namespace(self.point.x)
        return self._replace(ending=xp.int32(xp.where(condition & self.going, ending, self.ending)))


def first_history(run: Run, records: int) -> History:
    return jax.tree.map(lambda entry: namespace(run.point.x).full(records, entry), _record(run))


def _record(run: Run) -> History:
    metrics = {
        "loss": run.point.value,
        "gradient_norm": norm(run.point.gradient),
        "learning_rate": run.learning_rate,
        "ending": run.ending,
    }
    return History(run.steps, run.sfo_calls, metrics | run.metrics)


def write_record(history: History, index: Array, run: Run) -> History:
    """Sets this record and all later ones. When the room runs out, the last one is rewritten."""
    xp, length = namespace(run.point.x), len(history.steps)
    later = np.arange(length, dtype=np.int32) >= xp.minimum(index, length - 1)
    return jax.tree.map(
        lambda old, new: xp.where(later, xp.asarray(new, old.dtype), old), history, _record(run)
    )
