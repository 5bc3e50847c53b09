"""Classifies a point from which a Newton step gains nothing."""

from sqnjax.core._arrays import Array, divide, first_true, namespace
from sqnjax.core._point import BEYOND_ROUND_OFF, Move
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Ending
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._probes import ignored_coordinates
from sqnjax.steps._region import Region

# After a Newton step, 1/e of the slope is left on an exponential tail, and none at a minimum.
_TAIL_SLOPES = 0.2, 0.7
# On a tail, a parameter still grows by more than this share. At a minimum it does not.
_OUTWARD = 1e-4
# If the gain is below this many times the cost of rounding, those slopes are noise.
_TAIL_GAIN = 100.0
# Rounding costs this many times the loss's own error only where columns nearly cancel.
_COSTLY_ROUNDING = 64.0


def verdict(
    findings: Findings,
    resolution: Resolution,
    move: Move,
    region: Region,
    reacted: Array,
    first_loss: Array,
) -> Array:
    """Returns the `Ending`. `reacted` says that coordinates with no curvature changed the loss."""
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
