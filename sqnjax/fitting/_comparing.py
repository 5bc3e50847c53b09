"""Compares points of an expectation, whose loss may be unknown or lost in round-off."""

from sqnjax.core._arrays import Array, namespace
from sqnjax.fitting._constraints import linear_change
from sqnjax.fitting._draws import Draws, Sample
from sqnjax.fitting._point import Point


def point_in_domain(draws: Draws, x: Array, sample: Sample, left_out: Array) -> Point:
    """A point where more draws fail than at the start is outside the loss's domain."""
    point, failed = draws.point(x, sample)
    return point._replace(value=namespace(x).where(failed > left_out, float("nan"), point.value))


def round_off(draws: Draws, point: Point) -> Array:
    has_loss = draws.loss.function is not None
    return 16 * draws.eps * abs(point.value) if has_loss else float("inf")


def slopes(draws: Draws, start: Point, end: Point) -> list[Array]:
    """At both ends of a move, along it."""
    constraints = draws.loss.constraints
    return [linear_change(constraints, at, start.x, end.x) for at in (start, end)]


def drop(draws: Draws, start: Point, end: Point) -> Array:
    """The fall in the loss, from the slopes where the values cannot show it."""
    fall = start.value - end.value
    by_slopes = -sum(slopes(draws, start, end)) / 2
    return namespace(fall).where(abs(fall) <= round_off(draws, start), by_slopes, fall)


def gradient_difference(draws: Draws, one: Point, other: Point) -> Array:
    """Between two samples' gradients, on the coordinates that are not surely held."""
    if (constraints := draws.loss.constraints) is None:
        return one.gradient - other.gradient
    difference = one.smooth - other.smooth
    margin = namespace(one.x).minimum(constraints.margin(one), constraints.margin(other))
    return difference * (margin < 3 * abs(difference))
