"""A search along a line for a step that meets the strong Wolfe conditions.

It brackets and then interpolates (Nocedal and Wright, 2006, section 3.5) in a single loop, so the
loss is compiled once. Where round-off hides the change in the loss, the slopes stand in for it.
"""

from collections.abc import Callable
from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, repeat_while
from sqnjax.core._types import PyTree

MOST_EVALUATIONS = 20
LONGEST_STEP = 1e4  # The loss on one batch may have no minimum, so a search needs a limit.
_DECREASE, _CURVATURE = 1e-4, 0.9


class Trial(NamedTuple):
    """The loss and its slope at one step along the line."""

    step: Array
    value: Array
    slope: Array
    details: PyTree  # Anything else that the caller wants to keep from the chosen step.
    # These two are for a projected line: whether it has bent by this step, and the start's slope
    # along the chord to here. `slope` is then along that chord too.
    bent: Array = None
    chord: Array = None


class _End(NamedTuple):
    step: Array
    change: Array  # The change in the loss from the start.
    slope: Array


class _Bracket(NamedTuple):
    best: Trial
    low: _End  # This end is at the best trial.
    high: _End  # This end is at infinity, until some step is too long.
    next_step: Array
    evaluations: Array
    going: Array


def line_search(
    evaluate: Callable[[Array], Trial],
    start: Trial,
    *,
    round_off: Array,
    first: Array = 1.0,
    longest: Array = float("inf"),
    max_evaluations: Array = MOST_EVALUATIONS,
    weak: Array = False,
) -> tuple[Trial, Array]:
    """Returns the best trial, which is `start` if none was better, and the evaluations.

    Args:
        evaluate: Gives the trial at a step.
        start: The trial at step zero.
        round_off: Changes in the loss up to this mean nothing. Infinite, if there is no loss.
        first: The step to try first.
        longest: No trial goes further.
        max_evaluations: The most trials.
        weak: Accept any slope that has risen enough, as one past a kink has.
    """
    xp = namespace(start.slope)
    limit = xp.minimum(max_evaluations, MOST_EVALUATIONS)

    def try_next(bracket: _Bracket) -> _Bracket:
        trial, evaluations = evaluate(bracket.next_step), bracket.evaluations + 1
        change = trial.value - start.value
        hidden = abs(change) <= round_off
        chord = start.slope if trial.chord is None else trial.chord
        change = xp.where(hidden, trial.step * (chord + trial.slope) / 2, change)
        new = _End(trial.step, change, trial.slope)
        lower = (
            xp.isfinite(trial.value + trial.slope)
            & (change <= _DECREASE * trial.step * chord)
            & (chord < 0)
            & (change <= bracket.low.change)
        )
        passed_minimum = trial.slope * xp.sign(bracket.high.step - bracket.low.step) >= 0
        high = choose(lower, choose(passed_minimum, bracket.low, bracket.high), new)
        best, low = choose(lower, (trial, new), (bracket.best, bracket.low))

        level = (abs(trial.slope) <= -_CURVATURE * start.slope) | (weak & (trial.slope > 0))
        # Past a bend, the slope need not level out.
        level = level if trial.bent is None else level | trial.bent
        found = lower & (level | ((trial.step >= longest) & ~passed_minimum))
        # At a kink, or where the slopes are round-off too, no step meets the conditions.
        futile = (abs(high.step - low.step) <= 1e-3 * low.step) | (
            hidden & ~lower & (evaluations >= 4)
        )
        # The factors compound, so that a step wrong by many orders of magnitude is soon mended.
        rounds = xp.asarray(evaluations, change.dtype)
        next_step = xp.where(
            xp.isinf(high.step),
            xp.minimum(low.step * 2 * 2**rounds, longest),
            _interpolate(low, high, xp.where(low.step == 0, 0.1**rounds, 0.1)),
        )
        going = ~found & ~futile & (evaluations < limit) & (next_step > 0)
        return _Bracket(best, low, high, next_step, evaluations, going)

    zero = xp.zeros_like(start.slope)
    bracket = _Bracket(
        best=start,
        low=_End(zero, zero, start.slope),
        high=_End(zero + xp.inf, zero, zero),
        next_step=xp.minimum(zero + first, longest),
        evaluations=xp.int32(0),
        going=(start.slope < 0) & xp.isfinite(start.slope) & (limit > 0),
    )
    bracket = repeat_while(lambda bracket: bracket.going, try_next, bracket)
    return bracket.best, bracket.evaluations


def first_step(last: Array, position: Array, direction: Array, unscaled: Array) -> Array:
    """Returns the step length that a line search should try first on a new batch.

    It is twice the `last` one, and at most 1. While the model is `unscaled`, because it has seen no
    pair, the step moves the parameters by their own norm `position`, or by 1 if that is more.
    `direction` is the norm of the search direction.
    """
    xp = namespace(last, position)
    step = xp.where(unscaled, xp.maximum(position, 1) / direction, xp.where(last > 0, 2 * last, 1))
    return xp.minimum(step, 1)


def _interpolate(low: _End, high: _End, least: Array) -> Array:
    """Returns the minimum of a cubic through both ends, at least `least` of the way from `low`."""
    xp, width = namespace(low.slope), high.step - low.step
    # In units where the bracket is [0, 1] and the slope at 0 is −1.
    rise, slope = (high.change - low.change) / (-low.slope * width), high.slope / -low.slope
    square = 3 * rise + 2 - slope
    cubic = 1 / (square + xp.sqrt(square**2 + 3 * (slope - 1 - 2 * rise)))
    parabola = 1 / (2 * (rise + 1))
    # Against a wall such as exp, the cubic hardly backs off.
    fraction = xp.where((cubic > 0) & (cubic < 4 * parabola), cubic, parabola)
    fraction = xp.where(fraction > 0, fraction, least)
    return low.step + width * xp.clip(fraction, least, 0.9)
