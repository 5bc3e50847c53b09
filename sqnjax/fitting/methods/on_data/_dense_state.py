"""The state of the method for few parameters."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import Move, Point
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Attempt, Ending
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.steps._descent import Descent
from sqnjax.steps._projected_descent import ProximalDescent
from sqnjax.steps._region import Region

_MOST_IDLE_STEPS = 3  # BFGS can mend a poor model in one or two steps.
_PROGRESS = 0.7  # A predicted gain below this share of the least one so far counts as progress.


class Hessians(NamedTuple):
    """The last measured Hessian.

    A new one is due once steps have used it up, or make no progress.
    """

    findings: Findings
    age: Array  # This counts the steps since it was measured.
    idle: Array  # This counts the latest steps in a row with no progress.
    least_gain: Array  # This is the least predicted gain since it was measured.
    due: Array  # This says whether to measure another before the next step.

    @classmethod
    def none(cls, point: Point) -> "Hessians":
        xp = namespace(point.x)
        zero, zeros, no = xp.zeros_like(point.value), xp.zeros_like(point.x), xp.bool_(False)
        findings = Findings(zero, zeros, zeros, zero, no, zero, no, no, zeros > 0)
        return cls(findings, xp.int32(0), xp.int32(0), zero, ~no)

    @property
    def stuck(self) -> Array:
        return self.idle >= _MOST_IDLE_STEPS

    def after(self, move: Move, gain: Array, advanced: Array) -> "Hessians":
        """Returns this record after a step, with the Hessian's age and the idle steps counted.

        `gain` is the decrease in the loss that the model predicted. Round-off can make it negative.
        """
        xp = namespace(move.end.x)
        # Otherwise a float32 fit looks stuck where only round-off hides its progress.
        advanced |= (gain >= 0) & (gain < _PROGRESS * self.least_gain)
        idle = xp.where(advanced, 0, self.idle + 1)
        least_gain = xp.minimum(abs(gain), self.least_gain)
        return Hessians(self.findings, self.age + 1, idle, least_gain, move.step == 0)


class Kinks(NamedTuple):
    plain: Array  # This says whether the steps are now plain BFGS.
    misled: Array  # This counts the latest Hessians in a row that misled the steps.
    last_start: Array  # This is the loss when plain steps last began.

    @classmethod
    def none(cls, point: Point) -> "Kinks":
        xp = namespace(point.x)
        return cls(xp.bool_(False), xp.int32(0), xp.full_like(point.value, xp.inf))


class Detours(NamedTuple):
    is_convex: Array  # This is true until a Hessian shows negative curvature.
    # This counts the restarts from the best point. During one, steps do not replace that point.
    tries: Array
    ending: Array  # The best point was about to get this ending.

    @classmethod
    def none(cls, point: Point) -> "Detours":
        xp = namespace(point.x)
        return cls(xp.bool_(True), xp.int32(0), xp.int32(Ending.NOT_YET))


class DenseState(NamedTuple):
    hessians: Hessians
    descent: Descent | ProximalDescent
    region: Region
    check: Check
    kinks: Kinks
    detours: Detours
    size: Array  # This is the number of rows in the sample.
    sample_steps: Array


class Descended(NamedTuple):
    """The outcome of one step."""

    attempt: Attempt
    state: DenseState
    move: Move
    round_off: Array  # This is the error in the loss where the step began.
    is_spent: Array  # This is true if the line search failed, or the model predicts no gain.
