"""A point to go back to, in case rounds that are kept unjudged lead far uphill.

A network can grow spikes between the points of a small sample, and lose in a few rounds what took
thousands. Single fresh losses are too noisy to show that, so their logarithms are smoothed.
"""

from typing import NamedTuple

import numpy as np

from sqnjax.core._arrays import Array, namespace
from sqnjax.fitting._point import Point

_WEIGHT, _ALARM = 0.2, float(np.log(30))


class Fallback(NamedTuple):
    x: Array
    level: Array  # the smoothed log of the fresh loss
    least: Array  # the level at `x`
    least_size: Array  # of a sample: above any that has failed

    @classmethod
    def first(cls, point: Point, size: Array) -> "Fallback":
        xp = namespace(point.x)
        return cls(point.x, _log(point.value), xp.full_like(point.value, xp.inf), size)

    @property
    def due(self) -> Array:
        return self.level > self.least + _ALARM

    def after(self, point: Point, trusted: Array) -> "Fallback":
        xp, log = namespace(point.x), _log(point.value)
        level = self.level + _WEIGHT * (log - self.level)
        lowest = trusted & (level < self.least) & (log <= level)
        x, least = xp.where(lowest, point.x, self.x), xp.where(lowest, level, self.least)
        return self._replace(x=x, level=level, least=xp.where(point.value > 0, least, xp.inf))

    def restarted(self, point: Point, size: Array) -> "Fallback":
        return Fallback(point.x, _log(point.value), _log(point.value), size)


def _log(loss: Array) -> Array:
    xp = namespace(loss)
    return xp.log(xp.where(loss > 0, loss, 1))
