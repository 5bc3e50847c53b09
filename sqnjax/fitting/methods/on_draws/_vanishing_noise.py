"""The rules for noise that vanishes with the loss, as in a physics-informed network's residual.

Fresh draws always disagree with the steps, and yet many small samples do best. So rounds are kept
whole, and the sample grows only if the loss has stopped falling.
"""

from typing import NamedTuple

import numpy as np

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.core._point import Point

# Overfitting by more than this share of the loss, round after round, shows vanishing noise.
_OVERFIT = 0.03
# The newest round has this weight in a running mean, since single rounds are too noisy.
_WEIGHT = 0.2
# No healthy fit shows such a rise in the smoothed logarithm of the loss.
_ALARM = float(np.log(30))
# These are changes in the logarithm of the loss, from one window of rounds to the next.
_STALLED, _UNDECIDED, _FALLING = -0.02, -0.1, -0.3
_LEAST_WINDOW = 8  # A mean over this many rounds can show such a change.
# With this many draws, a larger model gains more from more steps than from more draws.
_LARGEST_AMPLE = 1024
_FINAL_SHARE = 0.15  # In this last share of the budget, every round is judged.
# The least sample must leave this many gradients in the budget, however many the parameters.
_LEAST_GRADIENTS = 1000


def ample_size(parameters: int) -> int:
    """Returns the least sample size at which steps are safe without a check on fresh draws.

    It grows with the parameters, since one draw may constrain only one direction among them.
    """
    return min(parameters // 4, _LARGEST_AMPLE)


def is_early(left: Array, budget: Array) -> Array:
    return left > _FINAL_SHARE * budget


class Fallback(NamedTuple):
    """A point to go back to. A network can grow spikes between the points of a small sample."""

    x: Array
    level: Array  # This is the smoothed logarithm of the fresh loss.
    least: Array  # This is the level at `x`.
    least_size: Array  # Samples stay at least this large, which is above any size that has failed.

    @classmethod
    def first(cls, point: Point, size: Array) -> "Fallback":
        xp = namespace(point.x)
        return cls(point.x, log_of(point.value), xp.full_like(point.value, xp.inf), size)

    @property
    def due(self) -> Array:
        return self.level > self.least + _ALARM

    def after(self, point: Point, trusted: Array) -> "Fallback":
        xp, log = namespace(point.x), log_of(point.value)
        level = self.level + _WEIGHT * (log - self.level)
        lowest = trusted & (level < self.least) & (log <= level)
        x, least = xp.where(lowest, point.x, self.x), xp.where(lowest, level, self.least)
        return self._replace(x=x, level=level, least=xp.where(point.value > 0, least, xp.inf))


class _Trend(NamedTuple):
    """Tracks whether the loss still falls, by the mean of its logarithm over windows of rounds.

    It starts again whenever the sample's size changes.
    """

    rounds: Array
    length: Array  # This counts the rounds in the current window.
    total: Array
    previous: Array

    @classmethod
    def none(cls, like: Array) -> "_Trend":
        xp = namespace(like)
        return cls(xp.int32(0), xp.int32(0), xp.zeros_like(like), xp.full_like(like, xp.inf))

    def after(self, loss: Array, window: Array) -> tuple["_Trend", Array]:
        """Returns the new trend, and its change from the last window if a window has just ended."""
        xp, rounds, length = namespace(loss), self.rounds + 1, self.length + 1
        total = self.total + log_of(loss)
        ended, mean = length >= xp.maximum(window, rounds // 3), total / length.astype(loss.dtype)
        change = xp.where(ended & xp.isfinite(self.previous), mean - self.previous, _UNDECIDED)
        going_on = _Trend(rounds, length, total, self.previous)
        return choose(ended, _Trend(rounds, 0 * length, 0 * total, mean), going_on), change


class VanishingNoise(NamedTuple):
    # This is the share of recent rounds that overfitted by much of the loss itself.
    overfitting: Array
    trend: _Trend
    fallback: Fallback

    @classmethod
    def first(cls, point: Point, size: Array) -> "VanishingNoise":
        zero = namespace(point.x).zeros_like(point.value)
        return cls(zero, _Trend.none(zero), Fallback.first(point, size))

    @property
    def holds(self) -> Array:
        return self.overfitting > 0.5

    def after(
        self, fitted: Array, fresh: Array, overfit: Array, settling: Array, early: Array
    ) -> tuple["VanishingNoise", Array]:
        """Returns the state after a round, and the change in the loss's trend.

        `fitted` is the loss on the sample that the steps used, and `fresh` is that on the next one.
        """
        overfits = (fitted > 0) & (fresh > 0) & ~(overfit < _OVERFIT * fresh)
        # The last rounds are judged, so they would wrongly show that the noise lasts.
        weight = (early | ~self.holds) * _WEIGHT
        window = namespace(fitted).maximum(settling // 2, _LEAST_WINDOW)
        trend, change = self.trend.after(fitted, window)
        overfitting = self.overfitting + weight * (overfits - self.overfitting)
        return VanishingNoise(overfitting, trend, self.fallback), change

    def wants(self, size: Array, change: Array, left: Array, budget: Array) -> tuple[Array, Array]:
        """Returns (whether the sample should grow, whether it should shrink)."""
        xp, early = namespace(change), is_early(left, budget)
        floor = xp.minimum(ample_size(len(self.fallback.x)), budget // _LEAST_GRADIENTS)
        has_room = size >= 2 * xp.maximum(floor, self.fallback.least_size)
        # Grow the sample on a stall, in case lasting noise was taken for vanishing noise. Shrink it
        # once the loss falls again, so that a network that has left a plateau gets more steps.
        stalled, falling = early & (change > _STALLED), early & (change < _FALLING)
        return (size < floor) | stalled, falling & has_room

    def resized(self) -> "VanishingNoise":
        return self._replace(trend=_Trend.none(self.overfitting))


def log_of(loss: Array) -> Array:
    xp = namespace(loss)
    return xp.log(xp.where(loss > 0, loss, 1))
