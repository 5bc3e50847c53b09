"""Whether a point is the answer, judged on curvature that was measured there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import Array, choose, first_true, namespace, repeat_while, update_if
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._flat_loss import Precision
from sqnjax.fitting._hessian import Findings
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._point import Move, Point
from sqnjax.fitting._region import Region
from sqnjax.fitting._rules import Rules
from sqnjax.fitting._run import Run

_ULPS = 16  # of error in a computed loss
_MOST_IDLE_CHECKS = 3
_CONCAVE_STEPS = np.outer([0.9, 0.3, 0.03, 1e-3, 1e-5], [1, -1]).ravel()
_PLATEAU_STEPS = np.array([-0.5, -0.9, -0.99, -1.0, 9.0])


class Resolution(NamedTuple):
    """What the dtype can tell apart, in units of the loss."""

    grid: Array  # the cost of rounding the parameters
    finest: Array  # a gain that the parameters are too coarse to take
    least_error: Array  # in a computed loss, if no terms cancel
    round_off: Array  # the error in a computed loss
    negligible: Array  # a gain that the dtype cannot resolve
    target: Array  # the gain to aim for: less, so that a constant in the loss costs no digits


def resolution(objective: Precision, run: Run, point: Point) -> Resolution:
    xp, eps, size, first = namespace(point.x), objective.eps, abs(point.value), run.first
    x_eps = float(jnp.finfo(objective.loss.layout.coarsest).eps)
    spacing = x_eps * xp.maximum(abs(point.x), x_eps * abs(first.x))
    grid = ((abs(run.diagonal) ** 0.5 * spacing) ** 2).sum() / 2
    least = xp.finfo(point.x.dtype).tiny ** 0.5 * xp.minimum(abs(first.value), 1)
    return Resolution(
        grid=grid,
        finest=4 * grid + least,
        least_error=_ULPS * eps * (size + _ULPS * eps * abs(first.value)),
        round_off=_ULPS * eps * size + 4 * (size**0.5 * grid**0.5 + grid) + least,
        negligible=_ULPS * eps * size + 4 * grid + least,
        target=_ULPS * eps * xp.minimum(size, abs(first.value - point.value)) + grid + least,
    )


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
    objective: Objective,
    rules: Rules,
    run: Run,
    last: Check,
    findings: Findings,
    move: Move,
    region: Region,
) -> tuple[Run, Check]:
    """Judges a Newton step on all the data. The run ends, goes on, or moves to a lower point."""
    xp, start = namespace(move.start.x), move.start
    limits = resolution(objective, run, start)
    progress = (last.value - move.end.value > limits.round_off) | (findings.gain < last.gain / 2)
    idle = xp.where((progress | region.explains(move)) & (move.step > 0), 0, last.idle + 1)
    negligible = findings.complete & (findings.gain <= limits.negligible)
    on_target = (findings.gain <= limits.target) & (rules.tolerance is None)
    # With columns that are nearly collinear, a coordinate just released may have much to gain.
    on_target &= ~(findings.held & (move.end.gradient != 0)).any()
    settled = negligible & (on_target | (idle > 0))

    def settle(run: Run) -> Run:
        run, reacted = _probe(objective, rules, run, findings, limits, region)
        verdict = _verdict(findings, limits, move, region, reacted)
        if rules.tolerance is not None:
            verdict = Ending.STRICT_TOLERANCE
        lower = run.point.value < move.end.value - limits.round_off
        return choose(lower, run, run.end_if(True, verdict))

    run = update_if(settled, settle, run)
    stalled = ~settled & (idle >= _MOST_IDLE_CHECKS)
    unbounded = start.value < -xp.maximum(abs(run.first.value), 1) / objective.eps
    cause = first_true(
        [
            (unbounded, Ending.NO_MINIMUM),
            (
                (findings.blur > 1e-3) & ((findings.diagonal > 0) | findings.held).all(),
                Ending.PRECISION,
            ),
        ],
        Ending.NO_PROGRESS,
    )
    return run.end_if(stalled, cause), Check(move.end.value, findings.gain, idle)


def _insensitive(x: Array, findings: Findings, limits: Resolution) -> Array:
    """The coordinates that, by their curvature, could be doubled unnoticed."""
    unnoticed = abs(findings.diagonal) * x**2 <= 1e3 * limits.round_off
    return unnoticed & ~findings.held & ((x != 0) | (findings.diagonal == 0))


def _probe(
    objective: Objective,
    rules: Rules,
    run: Run,
    findings: Findings,
    limits: Resolution,
    region: Region,
) -> tuple[Run, Array]:
    """Looks for a lower point where derivatives cannot: off a saddle, and across a plateau.

    Also says whether the loss reacted to coordinates that it seemed to ignore.
    """
    xp, here, total = namespace(run.point.x), run.point, objective.rows.total
    drop = xp.maximum(abs(here.value), abs(run.first.value))
    longest = region._replace(radius=1.0).longest_step(findings.concave)
    concave = findings.concave * xp.minimum(xp.where(drop > 0, drop, 1) ** 0.5, longest)
    uneven = (1 + np.sin(np.arange(len(here.x))) / 2).astype(here.x.dtype)  # to break symmetry
    origin = xp.where(abs(here.x) > 2 * abs(run.first.x), run.first.x, 0)
    across = xp.where(here.x == 0, uneven, here.x - origin) * _insensitive(here.x, findings, limits)
    expected = limits.round_off + abs(findings.diagonal) @ across**2
    steps = xp.asarray(np.concatenate([_CONCAVE_STEPS, _PLATEAU_STEPS]), here.x.dtype)
    middle = len(_CONCAVE_STEPS)
    begin, end = xp.where(concave.any(), 0, middle), xp.where(across.any(), len(steps), middle)

    def try_next(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        index, run, reacted = carry
        offset = steps[index] * xp.where(index < middle, concave, across)
        trial, run = objective.point(here.x + offset, total), run.spend(total)
        change = trial.value - here.value
        reacted |= (index >= middle) & (change > 1e3 * expected)
        round_off = limits.round_off + resolution(objective, run, trial).round_off
        lower = (change < -round_off) & xp.isfinite(change + trial.gradient.sum())
        return xp.where(lower, end, index + 1), choose(lower, run.move_to(trial), run), reacted

    index, run, reacted = repeat_while(
        lambda carry: (carry[0] < end) & (rules.affordable(carry[1], total) > 0),
        try_next,
        (begin, run, xp.bool_(False)),
    )
    return run.end_if(index < end, Ending.BUDGET), reacted


def _verdict(
    findings: Findings, limits: Resolution, move: Move, region: Region, reacted: Array
) -> Array:
    xp, (start, end) = namespace(move.start.x), move[:2]
    size, step = abs(start.value), end.x - start.x
    # At a minimum a Newton step levels the slope. On an exponential tail it leaves 1/e of it.
    slope_left = (end.gradient @ step) / (start.gradient @ step)
    outward = (step * start.x > 1e-4 * start.x**2) & (abs(start.x) >= region.sizes / 2)
    tail = (slope_left > 0.2) & (slope_left < 0.7) & (findings.gain > 100 * limits.grid)
    tail &= outward.any()
    insensitive = _insensitive(start.x, findings, limits)
    # Along a curved valley of equal minima, too, the curvature can be negative, but only just.
    concave = findings.concave.any() & (abs(findings.diagonal) @ findings.concave**2 < 1e3)
    plateau = (((insensitive | findings.held).all() & insensitive.any()) | reacted) & (
        concave | (insensitive & (findings.diagonal <= 0)).any()
    )
    saddle = concave & ~insensitive.any()  # whose way down the probes missed
    # Columns that nearly cancel make rounding the parameters cost more than it should.
    costly, coarse = limits.grid > 64 * limits.least_error, limits.grid > 1e-3 * size
    blurred = (findings.blur > 1e-3) & costly
    blurred |= ~findings.exact & ((findings.blur > 1e-3) | (costly & coarse))
    return first_true(
        [
            (plateau | saddle, Ending.PLATEAU),
            ((tail | reacted) & (findings.gain > 1e-3 * size), Ending.NO_MINIMUM),
            (blurred, Ending.PRECISION),
            (tail | reacted, Ending.ASYMPTOTE),
            (findings.flat | findings.concave.any(), Ending.COLLINEAR),
            (coarse, Ending.ROUNDED),
        ],
        xp.int32(Ending.MINIMUM),
    )
