"""How many draws the next sample gets.

Where the noise stays, accuracy needs a larger sample, and it is due when fresh draws disagree with
the steps. Where the noise vanishes with the loss, fresh draws always disagree, and yet many small
samples do best. There the sample grows only if the loss has stopped falling.
"""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.fitting._draws import SMALLEST

_OVERFIT = 0.03  # of the loss: more than this, round after round, is noise that vanishes with it
_PATIENCE = 3  # rounds of disagreement
_LEAST_WINDOW = 8  # rounds
_STALLED, _UNDECIDED, _FALLING = -0.02, -0.1, -0.3  # changes in the log of the loss, over a window
_ROUNDS_LEFT = 8  # gradients of the larger sample that the budget must still pay for
_LARGEST_FLOOR, _FIRST_GRADIENTS = 1024, 8000
FINAL_FRACTION = 0.15  # of the budget, in which even vanishing noise is averaged out


class Round(NamedTuple):
    """How the steps on one sample fared on the next."""

    fitted_loss: Array  # on the sample that they were taken on
    fitted_drop: Array
    fresh_drop: Array
    fresh_loss: Array

    @property
    def overfits(self) -> Array:
        modest = self.fitted_drop - self.fresh_drop < _OVERFIT * self.fresh_loss
        return (self.fitted_loss > 0) & (self.fresh_loss > 0) & ~modest


class _Trend(NamedTuple):
    """The mean log of the fitted loss over windows of rounds, since the size last changed."""

    rounds: Array
    length: Array  # of the window so far
    total: Array
    previous: Array


class Sizing(NamedTuple):
    size: Array
    disagreement: Array
    overfitting: Array  # the recent share of rounds whose overfit was much of the loss itself
    trend: _Trend

    @classmethod
    def first(cls, size: Array, like: Array) -> "Sizing":
        xp = namespace(like)
        return cls(xp.asarray(size, int), xp.int32(0), xp.zeros_like(like), _no_trend(like))

    @property
    def noise_vanishes(self) -> Array:
        return self.overfitting > 0.5

    def after(
        self, round: Round, parameters: int, least: Array, left: Array, budget: Array
    ) -> "Sizing":
        xp = namespace(round.fitted_loss)
        early = (
            left > FINAL_FRACTION * budget
        )  # after that, a vanishing noise's size follows the budget
        weight = (early | ~self.noise_vanishes) / 5
        overfitting = self.overfitting + weight * (round.overfits - self.overfitting)
        disagreement = xp.maximum(self.disagreement + xp.where(round.fresh_drop > 0, -1, 1), 0)
        # The model needs about a step per parameter to learn, as far as the budget allows that.
        settling = xp.minimum(parameters // 8, left // 100 // self.size)
        window = xp.maximum(settling // 2, _LEAST_WINDOW)
        trend, change = _follow(self.trend, round.fitted_loss, window)

        floor = xp.minimum(ample_size(parameters), budget // 1000)  # to pay for many steps
        floor = floor * xp.clip(2 * FINAL_FRACTION * budget / left, 1, 16)
        vanishes = overfitting > 0.5
        disagrees = (disagreement >= _PATIENCE) & (trend.rounds >= settling)
        grows = xp.where(vanishes, (self.size < floor) | (early & (change > _STALLED)), disagrees)
        grows &= self.size <= left // (2 * _ROUNDS_LEFT)
        shrinks = (
            vanishes & early & (change < _FALLING) & (self.size >= 2 * xp.maximum(floor, least))
        )
        size = xp.where(grows, 2 * self.size, xp.where(shrinks, self.size // 2, self.size))
        afresh = xp.int32(0), _no_trend(round.fitted_loss)
        disagreement, trend = choose(grows | shrinks, afresh, (disagreement, trend))
        return Sizing(size, disagreement, overfitting, trend)


def ample_size(parameters: int) -> int:
    """For steps that are kept unjudged. A draw may pin down as little as one direction."""
    return min(parameters // 4, _LARGEST_FLOOR)


def first_size(parameters: int, budget: int) -> int:
    """Tiny samples can lead a nonconvex model astray, so a large budget starts on larger ones."""
    size = SMALLEST
    while size < ample_size(parameters) and size * _FIRST_GRADIENTS <= budget:
        size *= 2
    return size


def _no_trend(like: Array) -> _Trend:
    xp = namespace(like)
    return _Trend(xp.int32(0), xp.int32(0), xp.zeros_like(like), xp.full_like(like, xp.inf))


def _follow(trend: _Trend, loss: Array, window: Array) -> tuple[_Trend, Array]:
    """Also gives the change from the last window if one has just ended."""
    xp, rounds, length = namespace(loss), trend.rounds + 1, trend.length + 1
    total = trend.total + xp.log(xp.where(loss > 0, loss, 1))
    ended, mean = length >= xp.maximum(window, rounds // 3), total / length.astype(loss.dtype)
    change = xp.where(ended & xp.isfinite(trend.previous), mean - trend.previous, _UNDECIDED)
    going_on = _Trend(rounds, length, total, trend.previous)
    return choose(ended, _Trend(rounds, 0 * length, 0 * total, mean), going_on), change
