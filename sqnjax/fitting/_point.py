"""A point with what the objective says there, and a move between two."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace


class Point(NamedTuple):
    """With bounds or L1, `gradient` is the projected one, which is zero at a minimum."""

    x: Array
    value: Array
    gradient: Array
    smooth: Array = None  # with bounds or L1, the gradient of the loss alone


class Move(NamedTuple):
    """The outcome of a search from `start`. A step of zero means that it failed."""

    start: Point
    end: Point
    step: Array
    evaluations: Array
    held_back: Array  # by the limit on its length

    @property
    def informative(self) -> Array:
        """A step within the round-off of x says nothing about curvature."""
        x = self.start.x
        return (abs(self.end.x - x) > 16 * namespace(x).finfo(x.dtype).eps * abs(x)).any()
