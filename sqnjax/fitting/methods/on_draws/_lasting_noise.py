"""Noise that stays at the optimum, as in a regression or a posterior.

Accuracy needs a larger sample, which is due when fresh draws disagree with the steps. Both ends of
a round have sampling errors, so the best point between them is kept.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, Both
from sqnjax.fitting.methods._measuring import measure_hessian
from sqnjax.fitting.objective import SMALLEST, OnDraws, Sample

if TYPE_CHECKING:
    from sqnjax.fitting.methods.on_draws._sampled import SampledMethod, SampledState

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


def restart_if_due(method: "SampledMethod", attempt: Attempt, state: "SampledState") -> Both:
    """From the Hessian of a sample, which may cost as much as the steps since the last one."""
    xp, draws, limits = namespace(attempt.point.x), method.objective, method.limits
    calls = attempt.sfo_calls - state.lasting.hessian_calls
    calls = xp.minimum(calls, _HESSIAN_SHARE * limits.max_sfo_calls)
    calls = xp.minimum(calls, limits.left(attempt) / 3 - 4 * state.next_size)  # 2 passes, a round
    size = calls / draws.cost(1, len(attempt.point.x))
    size = xp.minimum(size, xp.minimum(4 * state.sample.size, _LARGEST_HESSIAN_SAMPLE))
    size = (size // draws.unit * draws.unit).astype(state.sample.size.dtype)

    def restart(_: "SampledMethod", attempt: Attempt, state: "SampledState") -> Both:
        point, sample = state.descent.point, state.sample._replace(size=size)
        attempt, measured = measure_hessian(draws, attempt, point, sample, max_passes=2)
        found = measured.findings
        usable = found.complete & ~found.flat
        usable &= (found.concave_fraction < _MOST_CONCAVE) & (found.blur < _MOST_BLUR)
        later = {"hessian_size": xp.where(usable, 2, 4) * size, "hessian_calls": attempt.sfo_calls}
        descent: Any = state.descent  # of a kind that restarts
        descent = choose(usable, descent.restarted(measured), descent)
        return attempt, state._replace(descent=descent, lasting=state.lasting._replace(**later))

    # A network's Hessian would not help, and its sample does not grow for noise that stays.
    lasts = (state.sample.size > method.first_size) & ~state.vanishing.holds
    return method.only_if(lasts & (size >= state.lasting.hessian_size), restart, attempt, state)
