"""Bounds and an L1 penalty, by two-metric projection (Bertsekas, 1982; Schmidt, 2010).

Both make the objective smooth piece by piece. A coordinate on the edge of a piece is held there if
leaving would cost, steps use the curvature of the others, and their ends are projected back.
"""

import math
from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import Point

# A step that an edge cuts to less than this share of its length is hardly worth its cost.
_SHORT_STEP = 0.01
_SURELY = 3  # A slope that is this many times its noise surely keeps its sign.


class Box(NamedTuple):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        xp = namespace(x, self.lower)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def limit(self, direction: Array) -> Array:
        """Returns the bound that each coordinate would meet if it moved along the direction."""
        return namespace(direction).where(direction > 0, self.upper, self.lower)

    def reach(self, x: Array, direction: Array) -> Array:
        """Returns the step length along the direction at which each coordinate meets its bound."""
        xp = namespace(x, direction)
        return xp.where(direction == 0, xp.inf, (self.limit(direction) - x) / direction)

    def along(self, x: Array, direction: Array, step: Array) -> Array:
        """Returns x + step · direction, projected. What reaches a bound lands on it exactly."""
        xp = namespace(x, direction)
        arrived = self.reach(x, direction) <= step * (1 + 8 * xp.finfo(x.dtype).eps)
        return xp.where(arrived, self.limit(direction), self.project(x + step * direction))

    def unblocked(self, x: Array, direction: Array) -> Array:
        """Returns the direction, without the coordinates that cannot move along it."""
        return namespace(x, direction).where(self.reach(x, direction) > 0, direction, 0)

    def free_pair(self, x: Array, s: Array, y: Array) -> tuple[Array, Array]:
        """Returns (s, y), with y zero where a bound held x, so that H ignores those entries."""
        return s, namespace(s).where((s == 0) & ((x <= self.lower) | (x >= self.upper)), 0, y)


class Face(NamedTuple):
    """A region in which the objective is smooth, so that a descent can stay inside it.

    A coordinate that is held in place has equal lower and upper bounds in its box.
    """

    box: Box
    tilt: Array  # The gradient of the L1 penalty on this piece.

    @property
    def held(self) -> Array:
        return self.box.lower == self.box.upper

    def nearly_held(self, point: Point, direction: Array) -> tuple[Array, Array]:
        """Returns which coordinates would meet a bound almost at once, and their move to it."""
        near = (self.box.reach(point.x, direction) < _SHORT_STEP) & (direction * point.gradient < 0)
        return near, namespace(direction).where(near, self.box.limit(direction) - point.x, 0)


class Constraints(NamedTuple):
    box: Box
    l1: Array

    def feasible(self, x: Array) -> Array:
        """Returns x projected onto the bounds, as is every point that the loss sees."""
        return self.box.project(x).astype(x.dtype)

    def penalty(self, x: Array) -> Array:
        return (self.l1 * abs(x)).sum()

    def point(self, x: Array, value: Array, smooth: Array) -> Point:
        """Adds the penalty to the loss, and projects its gradient."""
        xp, (up, down) = namespace(x, smooth), self._slopes(x, smooth)
        gradient = xp.where(up < 0, up, xp.where(down < 0, -down, 0 * smooth))
        return Point(x, value + self.penalty(x), gradient, smooth)

    def margin(self, point: Point) -> Array:
        """Returns for each coordinate the smaller of the objective's slopes as it goes up or down.

        If that is positive, either move would raise the objective, so a bound or L1 holds it.
        """
        return namespace(point.x).minimum(*self._slopes(point.x, point.smooth))

    def held(self, point: Point) -> Array:
        return self.margin(point) > 0

    def face(self, point: Point) -> Face:
        xp, x, (lower, upper) = namespace(point.x), point.x, self.box
        held = self.held(point)
        negative = xp.where(x == 0, (point.gradient > 0) | (upper <= 0), x < 0)
        lower = xp.where((self.l1 > 0) & ~negative, xp.maximum(lower, 0), lower)
        upper = xp.where((self.l1 > 0) & negative, xp.minimum(upper, 0), upper)
        box = Box(xp.where(held, x, lower), xp.where(held, x, upper))
        return Face(box, xp.where(negative, -self.l1, self.l1))

    def linear_change(self, smooth: Array, start: Array, end: Array) -> Array:
        """Returns the objective's change between two points, with only the loss linearized."""
        return (smooth * (end - start) + self.l1 * (abs(end) - abs(start))).sum(axis=-1)

    def difference(self, one: Point, other: Point) -> Array:
        """Returns the difference of two samples' gradients, but zero where a bound holds x."""
        difference = one.loss_gradient - other.loss_gradient
        margin = namespace(one.x).minimum(self.margin(one), self.margin(other))
        return difference * (margin < _SURELY * abs(difference))

    def _slopes(self, x: Array, smooth: Array) -> tuple[Array, Array]:
        """Returns the objective's slopes as each coordinate goes up, and as it goes down."""
        xp = namespace(x, smooth)
        up = smooth + xp.where(x < 0, -self.l1, self.l1)
        down = -smooth + xp.where(x > 0, -self.l1, self.l1)
        return xp.where(x < self.box.upper, up, xp.inf), xp.where(x > self.box.lower, down, xp.inf)


class Unconstrained(Constraints):
    """`Constraints` for a fit that has none. Its methods cost nothing."""

    def feasible(self, x: Array) -> Array:
        return x

    def point(self, x: Array, value: Array, smooth: Array) -> Point:
        return Point(x, value, smooth)

    def margin(self, point: Point) -> Array:
        return namespace(point.x).full_like(point.x, -math.inf)

    def face(self, point: Point) -> Face:
        xp, x = namespace(point.x), point.x
        return Face(Box(xp.full_like(x, -math.inf), xp.full_like(x, math.inf)), xp.zeros_like(x))

    def linear_change(self, smooth: Array, start: Array, end: Array) -> Array:
        return smooth @ (end - start)


UNCONSTRAINED = Unconstrained(Box(-math.inf, math.inf), 0.0)
