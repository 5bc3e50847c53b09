"""Noise that stays at the optimum, as in a regression or a posterior.

Accuracy needs a larger sample, which is due when fresh draws disagree with the steps. Both ends of
a round have sampling errors, so the best point between them is kept.
"""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, Limits
from sqnjax.fitting.methods._measuring import measure_hessian
from sqnjax.fitting.objective import SMALLEST, OnDraws, Sample
from sqnjax.steps._choice import AnyDescent

_PATIENCE = 3  # rounds of disagreement, since one or two come by chance
_NEAR_THE_END = 0.8  # of a move, beyond which a point between the ends is not worth a gradient
_HESSIAN_SHARE = 0.15  # of the budget, at most
_LARGEST_HESSIAN_SAMPLE = 1024  # BFGS mends what is left of its error more cheaply
_MOST_CONCAVE, _MOST_BLUR = 0.2, 0.01  # in a sample's Hessian, or it would mislead the model


class LastingNoise(NamedTuple):
    rounds: Array  # since the size last changed
    disagreement: Array
    hessian_size: Array  # the least sample whose Hessian is worth measuring next
    hessian_calls: Array  # spent when the last one was measured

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
    """The least of the fresh loss along a move, and the calls that finding it took."""
    xp, (before, after) = namespace(old.x), draws.slopes(old, new)
    fraction = xp.where(after > before, before / (before - after), 1)

    def try_between(best: Point) -> Point:
        x = xp.where(draws.constraints.held(new), new.x, old.x + fraction * (new.x - old.x))
        between = draws.point_in_domain(x, sample, left_out)
        return choose(draws.drop(best, between) > 0, between, best)

    tries = wanted & (fraction > 0) & (fraction < _NEAR_THE_END)
    best = choose(~wanted | (draws.drop(old, new) > 0), new, old)
    return update_if(tries, try_between, best), tries * sample.size


Restart = tuple[Attempt, AnyDescent, LastingNoise]


def restart_if_due(
    draws: OnDraws, limits: Limits, sample: Sample, wanted: Array, reserve: Array, now: Restart
) -> Restart:
    """From the Hessian of a sample, which may cost as much as the steps since the last one."""
    attempt, descent, lasting = now
    xp = namespace(attempt.point.x)
    calls = xp.minimum(
        attempt.sfo_calls - lasting.hessian_calls, _HESSIAN_SHARE * limits.max_sfo_calls
    )
    calls = xp.minimum(calls, limits.left(attempt) / 3 - reserve)  # for two passes, and steps
    size = calls / draws.loss.product_cost(len(attempt.point.x))
    size = xp.minimum(size, xp.minimum(4 * sample.size, _LARGEST_HESSIAN_SAMPLE))
    size = (size // draws.unit * draws.unit).astype(sample.size.dtype)

    def restart(_: Restart) -> Restart:
        paid, measured = measure_hessian(
            draws, attempt, descent.point, sample._replace(size=size), 2
        )
        found = measured.findings
        usable = found.complete & ~found.flat
        usable &= (found.concave_fraction < _MOST_CONCAVE) & (found.blur < _MOST_BLUR)
        later = {"hessian_size": xp.where(usable, 2, 4) * size, "hessian_calls": paid.sfo_calls}
        return paid, choose(usable, descent.restarted(measured), descent), lasting._replace(**later)

    return update_if(wanted & (size >= lasting.hessian_size), restart, now)
