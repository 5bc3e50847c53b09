"""The final check of whether a point is a minimum, on curvature that was measured there."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, first_true, namespace, update_if
from sqnjax.core._point import BEYOND_ROUND_OFF, Move, Point
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Attempt, Ending
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._probes import probe
from sqnjax.fitting.methods.on_data._verdict import verdict
from sqnjax.steps._region import Region

_MOST_IDLE_CHECKS = 3  # One Newton step can fail by chance.
# Beside this share of the first loss, or of 1, float64 cannot tell a loss from zero.
_VANISHED = 1e-16
_PATIENT_STEPS = 500  # Hard curve fits can need this many steps, whatever the units of their loss.


class Check(NamedTuple):
    """The loss and the Newton step's gain when curvature was last measured on all the data."""

    value: Array
    gain: Array
    idle: Array  # This counts the latest checks in a row that found no progress.

    @classmethod
    def none(cls, first: Point) -> "Check":
        xp = namespace(first.x)
        return cls(first.value, xp.full_like(first.value, xp.inf), xp.int32(0))


def review(
    method: OnData, attempt: Attempt, last: Check, findings: Findings, move: Move, region: Region
) -> tuple[Attempt, Check]:
    """Judges a Newton step on all the data.

    The fit then ends, goes on, or moves to a lower point.
    """
    xp, start, objective = namespace(move.start.x), move.start, method.objective
    resolution = Resolution.at(objective, attempt, start)
    has_no_tolerance = method.limits.tolerance is None
    # Along a curved valley to a singular zero, steps would gain a few percent each for ever.
    vanished = abs(start.value) <= _VANISHED * xp.minimum(abs(attempt.first.value), 1)
    vanished &= (attempt.steps >= _PATIENT_STEPS) & has_no_tolerance
    fell = last.value - move.end.value > resolution.round_off
    fell &= ~vanished | (abs(move.end.value) < abs(last.value) / 2)
    # A large constant in the loss hides every fall, so without the gain the fit would stop short.
    progress = fell | (findings.gain < last.gain / 2) | region.explains(move)
    idle = xp.where(progress & (move.step > 0), 0, last.idle + 1)

    on_target = (findings.gain <= resolution.target) & has_no_tolerance
    # With columns that are nearly collinear, a coordinate just released may have much to gain.
    on_target &= ~(findings.held & (move.end.gradient != 0)).any()
    settled = (
        findings.complete & (findings.gain <= resolution.negligible) & (on_target | (idle > 0))
    )

    def settle(attempt: Attempt) -> Attempt:
        attempt, reacted = probe(method, attempt, findings, resolution, region)
        ending = verdict(findings, resolution, move, region, reacted, attempt.first.value)
        ending = ending if has_no_tolerance else Ending.STRICT_TOLERANCE
        found_lower = attempt.point.value < move.end.value - resolution.round_off
        return choose(found_lower, attempt, attempt.end_if(True, ending))

    attempt = update_if(settled, settle, attempt)
    unbounded = start.value < -xp.maximum(abs(attempt.first.value), 1) / objective.eps
    is_blurred = findings.blur > 1 / BEYOND_ROUND_OFF
    cause = first_true(
        [
            (unbounded, Ending.NO_MINIMUM),
            (vanished, Ending.VANISHED),
            (is_blurred & ((findings.diagonal > 0) | findings.held).all(), Ending.PRECISION),
        ],
        Ending.NO_PROGRESS,
    )
    stalled = ~settled & (idle >= _MOST_IDLE_CHECKS)
    return attempt.end_if(stalled, cause), Check(move.end.value, findings.gain, idle)
