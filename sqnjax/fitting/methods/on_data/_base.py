"""What all methods that fit data share: the first point, the limits, and a check of chunking.

Rows may be evaluated in chunks, which is right only if the loss is a mean over rows. So the mean
over the chunks is compared with the loss on all the rows at once.
"""

import dataclasses
from typing import Any

import numpy as np

from sqnjax.core._arrays import Array, choose, divide, namespace, norm, update_if
from sqnjax.core._point import ULPS, Point
from sqnjax.fitting.engine import Attempt, Ending, Method, Start
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.objective import OnRows
from sqnjax.fitting.objective._chunks import unsplit


@dataclasses.dataclass(frozen=True)
class OnData(Method):
    """A method that fits data. If it works in chunks, it saves one pass to check their mean."""

    objective: OnRows
    spent: Array  # An earlier attempt has already spent these calls.

    def first_attempt(self, start: Start, first: Point | None = None) -> Attempt:
        objective = self.objective
        first = objective.point(start.x(objective.loss.layout)) if first is None else first
        attempt = Attempt.at(first, self.spent + objective.total)
        if objective.chunk and start.xp is np and self.passes_left(attempt) > 0:
            value = unsplit(objective).value(first.x).astype(first.x.dtype)
            attempt = self._compared(attempt, attempt.point._replace(value=value))
        return attempt

    def passes_left(self, attempt: Attempt) -> Array:
        return self.limits.affordable(attempt, self.objective.total)

    def apply_limits(self, attempt: Attempt, state: Any) -> Attempt:
        attempt = self.limits.apply_tolerance(attempt)
        return attempt.end_if(self.passes_left(attempt) < 1, Ending.BUDGET)

    def evaluate_again(self, attempt: Attempt, state: Any) -> Point:
        return self.objective.point(attempt.point.x)

    def values_up_to(self, attempt: Attempt, end: Array) -> list[Array]:
        """Returns the loss at the start, at `end` and halfway, by which a saved fit is recognized.

        The start alone would not do, since at zero many losses do not depend on the inputs.
        """
        start = attempt.first.x
        return [self.objective.point(x).value for x in (start, (start + end) / 2, end)]

    def conclude(self, attempt: Attempt, state: Any) -> Attempt:
        """Returns the attempt after checking its chunks.

        If it cannot pay for that, it is out of budget.
        """
        if not self.objective.chunk:
            return attempt

        def checked(_: Attempt) -> Attempt:
            return self._compared(attempt, unsplit(self.objective).point(attempt.point.x))

        due = (attempt.ending != Ending.NOT_A_MEAN) & (attempt.ending != Ending.INTERRUPTED)
        unchecked = choose(due, attempt._replace(ending=np.int32(Ending.BUDGET)), attempt)
        return update_if(due & (self.limits.left(attempt) >= 0), checked, unchecked)

    def _compared(self, attempt: Attempt, whole: Point) -> Attempt:
        """Returns the attempt, ended as `NOT_A_MEAN` if the chunks do not add up to the loss."""
        first, point, eps = attempt.first, attempt.point, self.objective.eps
        # The error of a plain sum grows like a random walk.
        ulps = 2 * ULPS + self.objective.total**0.5 / 8
        summation = ulps * eps * (abs(whole.value) + eps * abs(first.value))
        allowed = 2 * Resolution.at(self.objective, attempt, point).round_off + summation
        error = whole.gradient - point.gradient
        noticeable = norm(point.gradient) + eps**0.75 * norm(first.gradient)
        agree = (
            (abs(whole.value - point.value) <= allowed)
            & (error @ divide(error, abs(attempt.diagonal)) <= allowed)
            & ((attempt.ending != Ending.TOLERANCE) | (norm(error) <= noticeable))
        )
        neither_finite = ~whole.is_finite & (attempt.ending == Ending.NOT_FINITE)
        wrong = attempt._replace(point=whole, ending=namespace(whole.x).int32(Ending.NOT_A_MEAN))
        return choose(agree | neither_finite, attempt, wrong).spend(self.objective.total)
