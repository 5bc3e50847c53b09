"""A point with its loss and gradient, and a move between two points."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace

ULPS = 16  # We take a computed number to have this many units of round-off in the last place.
BEYOND_ROUND_OFF = 1e3  # Neither round-off nor a rough model explains a ratio this large.


class Point(NamedTuple):
    """A point x with its loss and gradient.

    With bounds or L1, `gradient` is the projected gradient, which is zero at a minimum.
    """

    x: Array
    value: Array
    gradient: Array
    smooth: Array = None  # With bounds or L1, this is the gradient of the loss alone.

    @property
    def loss_gradient(self) -> Array:
        return self.gradient if self.smooth is None else self.smooth

    @property
    def is_finite(self) -> Array:
        return namespace(self.x).isfinite(self.value + self.gradient.sum())


class Move(NamedTuple):
    """The outcome of a search from `start`. A step of zero means that it failed."""

    start: Point
    end: Point
    step: Array
    evaluations: Array
    held_back: Array  # Whether the limit on the step's length cut it short.

    @property
    def informative(self) -> Array:
        """Whether the step exceeds the round-off in x, and so says something about curvature."""
        x = self.start.x
        return (abs(self.end.x - x) > ULPS * namespace(x).finfo(x.dtype).eps * abs(x)).any()
