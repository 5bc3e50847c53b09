"""When to measure the Hessian again: once steps have finished with the last one, or fare badly."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import Move, Point
from sqnjax.curvature._hessian import Findings

_MOST_IDLE_STEPS = 3  # since BFGS can mend a model in one or two
_PROGRESS = 0.7  # of the least gain so far: less counts, where round-off hides the fall in the loss
_SUPERLINEAR = 30.0  # a step that cuts the gain by more than this is as good as Newton's
_POOR_STEP = 0.3  # of a Newton step: a search that takes less has left that Hessian behind
_SPARE_HESSIANS = 3  # that the budget keeps for the final check


class Hessians(NamedTuple):
    findings: Findings  # of the last one
    age: Array  # in steps
    idle: Array  # steps in a row with no progress
    least_gain: Array  # since it was measured
    due: Array  # before the next step

    @classmethod
    def none(cls, point: Point) -> "Hessians":
        xp = namespace(point.x)
        zero, zeros, no = xp.zeros_like(point.value), xp.zeros_like(point.x), xp.bool_(False)
        findings = Findings(zero, zeros, zeros, zero, no, zero, no, no, zeros > 0)
        return cls(findings, xp.int32(0), xp.int32(0), zero, ~no)

    @property
    def stuck(self) -> Array:
        return self.idle >= _MOST_IDLE_STEPS

    def renewed(self, findings: Findings) -> "Hessians":
        return self._replace(findings=findings, age=0 * self.age, least_gain=findings.gain)

    def on_new_rows(self, due: Array) -> "Hessians":
        unknown = namespace(self.findings.diagonal).full_like(self.least_gain, float("inf"))
        return self._replace(idle=0 * self.idle, least_gain=unknown, due=due)

    def after(
        self, move: Move, gain: Array, *, advanced: Array, finished: Array, affordable: Array
    ) -> "Hessians":
        """`gain` is what the model now expects, and `affordable` counts Hessians."""
        xp, age = namespace(move.end.x), self.age + 1
        idle = xp.where(advanced | (gain < _PROGRESS * self.least_gain), 0, self.idle + 1)
        slow = (age >= len(move.end.x)) & (gain > self.least_gain / _SUPERLINEAR)
        # If the region held a Newton step back, the basis that was damped to fit it is outdated.
        poor = (age == 1) & (move.held_back | (move.step < _POOR_STEP))
        outdated = (slow | poor) & (affordable > _SPARE_HESSIANS)
        due = finished | outdated | (move.step == 0) | (idle >= _MOST_IDLE_STEPS)
        return Hessians(self.findings, age, idle, xp.minimum(gain, self.least_gain), due)
