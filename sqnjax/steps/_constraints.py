"""Bounds and an L1 penalty, by two-metric projection (Bertsekas, 1982; Schmidt, 2010).

Both make the objective smooth piece by piece. A coordinate on the edge of a piece is held there if
leaving would cost, steps use the curvature of the others, and their ends are projected back.
"""

import math
from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import Point

_SHORT_STEP = 0.01  # of a full one: a step that an edge cuts to less is hardly worth its cost
_SURELY = 3  # times its noise, a slope keeps its sign


class Box(NamedTuple):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        xp = namespace(x, self.lower)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def limit(self, direction: Array) -> Array:
        """The side that each coordinate is heading for."""
        return namespace(direction).where(direction > 0, self.upper, self.lower)

    def reach(self, x: Array, direction: Array) -> Array:
        """The step at which each coordinate gets there."""
        xp = namespace(x, direction)
        return xp.where(direction == 0, xp.inf, (self.limit(direction) - x) / direction)

    def along(self, x: Array, direction: Array, step: Array) -> Array:
        """x + step · direction, projected. Whatever arrives, up to round-off, is exactly there."""
        xp = namespace(x, direction)
        arrived = self.reach(x, direction) <= step * (1 + 8 * xp.finfo(x.dtype).eps)
        return xp.where(arrived, self.limit(direction), self.project(x + step * direction))

    def unblocked(self, x: Array, direction: Array) -> Array:
        """The direction, without the coordinates that cannot move along it."""
        return namespace(x, direction).where(self.reach(x, direction) > 0, direction, 0)

    def free_pair(self, x: Array, s: Array, y: Array) -> tuple[Array, Array]:
        """From such pairs, a model of the inverse learns that of the free coordinates' Hessian."""
        return s, namespace(s).where((s == 0) & ((x <= self.lower) | (x >= self.upper)), 0, y)


class Face(NamedTuple):
    """The piece that descent from a point stays on. A held coordinate has no room in its box."""

    box: Box
    tilt: Array  # the gradient of the penalty on it

    @property
    def held(self) -> Array:
        return self.box.lower == self.box.upper

    def nearly_held(self, point: Point, direction: Array) -> tuple[Array, Array]:
        """The coordinates that would cut a step short almost at once, and a step for them alone."""
        near = (self.box.reach(point.x, direction) < _SHORT_STEP) & (direction * point.gradient < 0)
        return near, namespace(direction).where(near, self.box.limit(direction) - point.x, 0)


class Constraints(NamedTuple):
    box: Box
    l1: Array

    def feasible(self, x: Array) -> Array:
        """Every point passes through here, so the loss never sees one outside the bounds."""
        return self.box.project(x).astype(x.dtype)

    def penalty(self, x: Array) -> Array:
        return (self.l1 * abs(x)).sum()

    def point(self, x: Array, value: Array, smooth: Array) -> Point:
        """Adds the penalty to the loss, and projects its gradient."""
        xp, (up, down) = namespace(x, smooth), self._slopes(x, smooth)
        gradient = xp.where(up < 0, up, xp.where(down < 0, -down, 0 * smooth))
        return Point(x, value + self.penalty(x), gradient, smooth)

    def margin(self, point: Point) -> Array:
        """The least slope away from each coordinate's place. It is held where this is positive."""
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
        """In the objective between two points, if the loss had this gradient all the way."""
        return (smooth * (end - start) + self.l1 * (abs(end) - abs(start))).sum(axis=-1)

    def difference(self, one: Point, other: Point) -> Array:
        """Between two samples' gradients, on the coordinates that are not surely held."""
        difference = one.loss_gradient - other.loss_gradient
        margin = namespace(one.x).minimum(self.margin(one), self.margin(other))
        return difference * (margin < _SURELY * abs(difference))

    def _slopes(self, x: Array, smooth: Array) -> tuple[Array, Array]:
        """Of the objective, as each coordinate goes up and as it goes down."""
        xp = namespace(x, smooth)
        up = smooth + xp.where(x < 0, -self.l1, self.l1)
        down = -smooth + xp.where(x > 0, -self.l1, self.l1)
        return xp.where(x < self.box.upper, up, xp.inf), xp.where(x > self.box.lower, down, xp.inf)


class Unconstrained(Constraints):
    """The same questions, with answers that cost nothing."""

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
