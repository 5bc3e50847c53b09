"""The final check of whether a point is a minimum, on curvature that was measured there."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, divide, first_true, namespace, update_if
from sqnjax.core._point import BEYOND_ROUND_OFF, Move, Point
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Attempt, Ending
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._probes import ignored_coordinates, probe
from sqnjax.steps._region import Region

_MOST_IDLE_CHECKS = 3  # One Newton step can fail by chance.
# Beside this share of the first loss, or of 1, float64 cannot tell a loss from zero.
_VANISHED = 1e-16
_PATIENT_STEPS = 500  # Hard curve fits can need this many steps, whatever the units of their loss.

# After a Newton step, 1/e of the slope is left on an exponential tail, and none at a minimum.
_TAIL_SLOPES = 0.2, 0.7
# On a tail, a parameter still grows by more than this share. At a minimum it does not.
_OUTWARD = 1e-4
# If the gain is below this many times the cost of rounding, those slopes are noise.
_TAIL_GAIN = 100.0
# Rounding costs this many times the loss's own error only where columns nearly cancel.
_COSTLY_ROUNDING = 64.0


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


def verdict(
    findings: Findings,
    resolution: Resolution,
    move: Move,
    region: Region,
    reacted: Array,
    first_loss: Array,
) -> Array:
    """Returns how the fit ends, at a point from which a Newton step gains nothing.

    `reacted` says that moving the coordinates with no curvature changed the loss.
    """
    size = abs(move.start.value)
    levels_off = _is_on_a_tail(findings, resolution, move, region) | reacted
    is_coarse = resolution.grid > size / BEYOND_ROUND_OFF
    return first_true(
        [
            (_is_plateau_or_saddle(findings, resolution, move, reacted), Ending.PLATEAU),
            (levels_off & (findings.gain > size / BEYOND_ROUND_OFF), Ending.NO_MINIMUM),
            (_is_blurred(findings, resolution, size, is_coarse, first_loss), Ending.PRECISION),
            (levels_off, Ending.ASYMPTOTE),
            (findings.flat | findings.concave.any(), Ending.COLLINEAR),
            (is_coarse, Ending.ROUNDED),
        ],
        namespace(size).int32(Ending.MINIMUM),
    )


def _is_on_a_tail(findings: Findings, resolution: Resolution, move: Move, region: Region) -> Array:
    """Returns whether the loss only levels off as some parameters grow, as under separation."""
    start, step = move.start, move.end.x - move.start.x
    slope_left = (move.end.gradient @ step) / (start.gradient @ step)
    outward = (step * start.x > _OUTWARD * start.x**2) & (abs(start.x) >= region.sizes / 2)
    is_tail = (slope_left > _TAIL_SLOPES[0]) & (slope_left < _TAIL_SLOPES[1]) & outward.any()
    return is_tail & (findings.gain > _TAIL_GAIN * resolution.grid)


def _is_plateau_or_saddle(
    findings: Findings, resolution: Resolution, move: Move, reacted: Array
) -> Array:
    """Returns whether the point is on a plateau or a saddle, whose way down the probes missed."""
    ignored, curvatures = (
        ignored_coordinates(move.start.x, findings, resolution),
        abs(findings.diagonal),
    )
    # Along a curved valley of equal minima, too, the curvature can be negative, but only just.
    concave = findings.concave.any() & (curvatures @ findings.concave**2 < BEYOND_ROUND_OFF)
    level = ((ignored | findings.held).all() & ignored.any()) | reacted
    plateau = level & (concave | (ignored & (findings.diagonal <= 0)).any())
    # Only negative curvature can make one coordinate's gain exceed that of them all.
    gain_of_one = divide(move.start.gradient**2, curvatures).max() / 2
    slopes = findings.concave.any() & (gain_of_one > BEYOND_ROUND_OFF * resolution.negligible)
    return plateau | (concave & ~ignored.any()) | slopes


def _is_blurred(
    findings: Findings, resolution: Resolution, size: Array, is_coarse: Array, first_loss: Array
) -> Array:
    """Returns whether round-off could hide a gain, as it does with dates in float32."""
    is_costly = resolution.grid > _COSTLY_ROUNDING * resolution.least_error
    blurred = (findings.blur > 1 / BEYOND_ROUND_OFF) & (is_costly | ~findings.exact)
    # A direction that is flat, or was never looked along, may hide what round-off has blurred.
    hidden = (findings.flat | ~findings.exact) & is_costly & is_coarse
    # At a kink, the curvature can be so large that any gain would pass for round-off.
    largest = namespace(size).maximum(size, abs(first_loss))
    return blurred | hidden | ((size > 0) & (resolution.grid > BEYOND_ROUND_OFF**2 * largest))
