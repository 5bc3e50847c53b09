"""Whether a point is the answer, judged on curvature that was measured there."""

from typing import NamedTuple

import numpy as np

from sqnjax.core._arrays import (
    Array,
    choose,
    divide,
    first_true,
    namespace,
    repeat_while,
    update_if,
)
from sqnjax.core._point import Move, Point
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Attempt, Ending
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.steps._region import Region

_MOST_IDLE_CHECKS = 3  # since one Newton step can fail by chance
_BEYOND_ROUND_OFF = 1e3  # a ratio that neither round-off nor a rough model explains
_CONCAVE_STEPS = np.outer(
    [0.9, 0.3, 0.03, 1e-3, 1e-5], [1, -1]
).ravel()  # the way down may be short
_PLATEAU_STEPS = np.array([-0.5, -0.9, -0.99, -1.0, 9.0])  # back toward the origin, and beyond
_FAR_STEPS = np.array([99.0, -99.0, 1e4, 1e6])  # for parameters that have never felt the loss
_VANISHED = 1e-16  # of the first loss, or of 1, beside which float64 cannot tell it from zero
_PATIENT_STEPS = 500  # which hard curve fits can need, whatever the units of their loss
_TAIL_SLOPES = 0.2, 0.7  # left after a Newton step: 1/e on an exponential tail, and 0 at a minimum
_OUTWARD = 1e-4  # of a parameter: it still grows along a tail, but not at a minimum
_TAIL_GAIN = 100.0  # times the cost of rounding, below which those slopes are noise
_COSTLY_ROUNDING = 64.0  # times the loss's own error, which only columns that nearly cancel reach


class Check(NamedTuple):
    """The last time that curvature was measured on all the data."""

    value: Array
    gain: Array
    idle: Array  # checks in a row that found no progress

    @classmethod
    def none(cls, first: Point) -> "Check":
        xp = namespace(first.x)
        return cls(first.value, xp.full_like(first.value, xp.inf), xp.int32(0))


def review(
    method: OnData, attempt: Attempt, last: Check, findings: Findings, move: Move, region: Region
) -> tuple[Attempt, Check]:
    """Judges a Newton step on all the data. It ends there, goes on, or moves to a lower point."""
    xp, start, objective = namespace(move.start.x), move.start, method.objective
    resolution = Resolution.at(objective, attempt, start)
    fell = last.value - move.end.value > resolution.round_off
    # Along a curved valley to a singular zero, steps would gain a few percent each for ever.
    vanished = abs(start.value) <= _VANISHED * xp.minimum(abs(attempt.first.value), 1)
    vanished &= (attempt.steps >= _PATIENT_STEPS) & (method.limits.tolerance is None)
    fell &= ~vanished | (abs(move.end.value) < abs(last.value) / 2)
    progress = fell | (findings.gain < last.gain / 2)
    idle = xp.where((progress | region.explains(move)) & (move.step > 0), 0, last.idle + 1)
    negligible = findings.complete & (findings.gain <= resolution.negligible)
    on_target = (findings.gain <= resolution.target) & (method.limits.tolerance is None)
    # With columns that are nearly collinear, a coordinate just released may have much to gain.
    on_target &= ~(findings.held & (move.end.gradient != 0)).any()
    settled = negligible & (on_target | (idle > 0))

    def settle(attempt: Attempt) -> Attempt:
        attempt, reacted = _probe(method, attempt, findings, resolution, region)
        verdict = _verdict(findings, resolution, move, region, reacted, attempt.first.value)
        if method.limits.tolerance is not None:
            verdict = Ending.STRICT_TOLERANCE
        lower = attempt.point.value < move.end.value - resolution.round_off
        return choose(lower, attempt, attempt.end_if(True, verdict))

    attempt = update_if(settled, settle, attempt)
    stalled = ~settled & (idle >= _MOST_IDLE_CHECKS)
    unbounded = start.value < -xp.maximum(abs(attempt.first.value), 1) / objective.eps
    is_blurred = findings.blur > 1 / _BEYOND_ROUND_OFF
    cause = first_true(
        [
            (unbounded, Ending.NO_MINIMUM),
            (vanished, Ending.VANISHED),
            (is_blurred & ((findings.diagonal > 0) | findings.held).all(), Ending.PRECISION),
        ],
        Ending.NO_PROGRESS,
    )
    return attempt.end_if(stalled, cause), Check(move.end.value, findings.gain, idle)


def _insensitive(x: Array, findings: Findings, resolution: Resolution) -> Array:
    """The coordinates that, by their curvature, could be doubled unnoticed."""
    unnoticed = abs(findings.diagonal) * x**2 <= _BEYOND_ROUND_OFF * resolution.round_off
    return unnoticed & ~findings.held & ((x != 0) | (findings.diagonal == 0))


def _probe(
    method: OnData, attempt: Attempt, findings: Findings, resolution: Resolution, region: Region
) -> tuple[Attempt, Array]:
    """Looks for a lower point where derivatives cannot: off a saddle, and across a plateau.

    Also says whether the loss reacted to coordinates that it seemed to ignore.
    """
    xp, here, objective = namespace(attempt.point.x), attempt.point, method.objective
    drop = xp.maximum(abs(here.value), abs(attempt.first.value))
    longest = region._replace(radius=1.0).longest_step(findings.concave)
    concave = findings.concave * xp.minimum(xp.where(drop > 0, drop, 1) ** 0.5, longest)
    uneven = (1 + np.sin(np.arange(len(here.x))) / 2).astype(here.x.dtype)  # to break symmetry
    origin = xp.where(abs(here.x) > 2 * abs(attempt.first.x), attempt.first.x, 0)
    ignored = _insensitive(here.x, findings, resolution)
    across = xp.where(here.x == 0, uneven, here.x - origin) * ignored

    steps = xp.asarray(np.concatenate([_CONCAVE_STEPS, _PLATEAU_STEPS, _FAR_STEPS]), here.x.dtype)
    middle, far = len(_CONCAVE_STEPS), len(steps) - len(_FAR_STEPS)
    unmoved = across * (abs(here.x - attempt.first.x) <= objective.eps**0.5 * abs(here.x))
    begin = xp.where(concave.any(), 0, middle)
    end = xp.where(unmoved.any(), len(steps), xp.where(across.any(), far, middle))

    def try_next(carry: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        index, attempt, reacted = carry
        offset = steps[index] * xp.where(
            index < middle, concave, xp.where(index < far, across, unmoved)
        )
        trial, attempt = objective.point(here.x + offset), attempt.spend(objective.total)
        change = trial.value - here.value
        expected = (
            resolution.round_off
            + abs(findings.diagonal) @ xp.where(index < far, across, offset) ** 2
        )
        reacted |= (index >= middle) & (abs(change) > _BEYOND_ROUND_OFF * expected)
        round_off = resolution.round_off + Resolution.at(objective, attempt, trial).round_off
        # A lower point that far away would lie in an arbitrary valley.
        lower = (change < -round_off) & trial.is_finite & (index < far)
        return (
            xp.where(lower, end, index + 1),
            choose(lower, attempt.move_to(trial), attempt),
            reacted,
        )

    index, attempt, reacted = repeat_while(
        lambda carry: (carry[0] < end) & (method.passes_left(carry[1]) > 0),
        try_next,
        (begin, attempt, xp.bool_(False)),
    )
    return attempt.end_if(index < end, Ending.BUDGET), reacted


def _verdict(
    findings: Findings,
    resolution: Resolution,
    move: Move,
    region: Region,
    reacted: Array,
    first: Array,
) -> Array:
    xp, (start, end) = namespace(move.start.x), move[:2]
    size, step = abs(start.value), end.x - start.x
    slope_left = (end.gradient @ step) / (start.gradient @ step)
    outward = (step * start.x > _OUTWARD * start.x**2) & (abs(start.x) >= region.sizes / 2)
    tail = (slope_left > _TAIL_SLOPES[0]) & (slope_left < _TAIL_SLOPES[1]) & outward.any()
    tail &= findings.gain > _TAIL_GAIN * resolution.grid
    insensitive = _insensitive(start.x, findings, resolution)
    # Along a curved valley of equal minima, too, the curvature can be negative, but only just.
    concave = findings.concave.any() & (
        abs(findings.diagonal) @ findings.concave**2 < _BEYOND_ROUND_OFF
    )
    level = ((insensitive | findings.held).all() & insensitive.any()) | reacted
    plateau = level & (concave | (insensitive & (findings.diagonal <= 0)).any())
    saddle = concave & ~insensitive.any()  # whose way down the probes missed
    # Only negative curvature can make one coordinate's gain exceed that of them all.
    alone = divide(start.gradient**2, abs(findings.diagonal)).max() / 2
    saddle |= findings.concave.any() & (alone > _BEYOND_ROUND_OFF * resolution.negligible)
    costly = resolution.grid > _COSTLY_ROUNDING * resolution.least_error
    coarse, blurred = (
        resolution.grid > size / _BEYOND_ROUND_OFF,
        findings.blur > 1 / _BEYOND_ROUND_OFF,
    )
    # A direction that is flat, or was never looked along, may hide what round-off has blurred.
    unseen = findings.flat | ~findings.exact
    blurred = (blurred & (costly | ~findings.exact)) | (unseen & costly & coarse)
    # At a kink, the curvature can be so large that any gain would pass for round-off.
    blurred |= (size > 0) & (resolution.grid > _BEYOND_ROUND_OFF**2 * xp.maximum(size, abs(first)))
    return first_true(
        [
            (plateau | saddle, Ending.PLATEAU),
            ((tail | reacted) & (findings.gain > size / _BEYOND_ROUND_OFF), Ending.NO_MINIMUM),
            (blurred, Ending.PRECISION),
            (tail | reacted, Ending.ASYMPTOTE),
            (findings.flat | findings.concave.any(), Ending.COLLINEAR),
            (coarse, Ending.ROUNDED),
        ],
        xp.int32(Ending.MINIMUM),
    )
