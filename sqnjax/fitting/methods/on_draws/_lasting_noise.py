"""The rules for noise that remains at the optimum, as in a regression or a posterior.

Accuracy needs a larger sample, which is due when fresh draws disagree with the steps. Both ends of
a round have sampling errors, so the best point between them is kept.
"""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._point import Point
from sqnjax.fitting.objective import SMALLEST, OnDraws, Sample

# The sample grows after this many rounds of disagreement, since one or two come by chance.
_PATIENCE = 3
# Beyond this share of a move, a point between its ends is not worth a gradient.
_NEAR_THE_END = 0.8


class LastingNoise(NamedTuple):
    rounds: Array  # This counts the rounds since the sample's size last changed.
    disagreement: Array
    # The next Hessian is worth measuring only on a sample of at least this size.
    hessian_size: Array
    hessian_calls: Array  # This many calls had been spent when the last one was measured.

    @classmethod
    def first(cls, size: Array) -> "LastingNoise":
        zero = namespace(size).int32(0)
        return cls(zero, zero, 0 * size + 2 * SMALLEST, 0 * size)

    def after(self, fresh_drop: Array) -> "LastingNoise":
        xp = namespace(fresh_drop)
        disagreement = xp.maximum(self.disagreement + xp.where(fresh_drop > 0, -1, 1), 0)
        return self._replace(rounds=self.rounds + 1, disagreement=disagreement)

    def wants_more(self, settling: Array) -> Array:
        return (self.disagreement >= _PATIENCE) & (self.rounds >= settling)

    def resized(self) -> "LastingNoise":
        return self._replace(rounds=0 * self.rounds, disagreement=0 * self.disagreement)


def best_between(
    draws: OnDraws, sample: Sample, left_out: Array, old: Point, new: Point, wanted: Array
) -> tuple[Point, Array]:
    """Returns the point along a move with the least fresh loss, and the calls that finding it took.

    Keeping each move whole would leave a posterior at the last sample's optimum.
    """
    xp, (before, after) = namespace(old.x), draws.slopes(old, new)
    fraction = xp.where(after > before, before / (before - after), 1)

    def try_between(best: Point) -> Point:
        x = xp.where(draws.constraints.held(new), new.x, old.x + fraction * (new.x - old.x))
        between = draws.point_in_domain(x, sample, left_out)
        return choose(draws.drop(best, between) > 0, between, best)

    tries = wanted & (fraction > 0) & (fraction < _NEAR_THE_END)
    best = choose(~wanted | (draws.drop(old, new) > 0), new, old)
    return update_if(tries, try_between, best), tries * sample.size
