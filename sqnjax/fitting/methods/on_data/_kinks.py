"""Plain BFGS with a weak Wolfe search, for where the Hessian misleads (Lewis and Overton, 2013).

The Hessian of a quantile, hinge or Huber loss says nothing of the kinks ahead. Secant pairs cross
them, and so learn a curvature that leads to the minimum.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

from sqnjax.core._arrays import Array, choose, namespace
from sqnjax.core._point import Move, Point
from sqnjax.curvature._hessian import guessed
from sqnjax.fitting.engine import Attempt, Both, Ending
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.steps._region import Region

if TYPE_CHECKING:
    from sqnjax.fitting.methods.on_data._dense_steps import DenseState

_MISLED = 1e-3  # of what a Hessian promised: a smooth loss gives more, even in a curved valley
_MOST_MISLED = 4  # Hessians in a row, by when a trust region would have adapted
_IDLE_STEPS = 10  # and two for each parameter, since a pair learns one kink at a time


class Kinks(NamedTuple):
    plain: Array  # whether the steps are now plain BFGS
    misled: Array  # Hessians in a row
    last_start: Array  # the loss when plain steps last began
    in_vain: Array  # fresh starts in a row that gained nothing to speak of

    @classmethod
    def none(cls, point: Point) -> "Kinks":
        xp = namespace(point.x)
        return cls(xp.bool_(False), xp.int32(0), xp.full_like(point.value, xp.inf), xp.int32(0))

    def measured(self) -> "Kinks":
        return self._replace(plain=self.plain & False)

    def after_check(self, fall: Array, promised: Array) -> "Kinks":
        return self._replace(
            misled=choose(fall < _MISLED * promised, self.misled + 1, 0 * self.misled)
        )

    def are_done(self, idle: Array, move: Move) -> Array:
        return idle >= _IDLE_STEPS + 2 * len(move.end.x)


def go_plain_if_due(method: OnData, attempt: Attempt, state: "DenseState") -> Both:
    """In place of stalling, unless both kinds of fresh start have been in vain."""
    xp, point, kinks = namespace(attempt.point.x), state.descent.point, state.kinks
    stalled = (attempt.ending == Ending.NO_PROGRESS) | (attempt.ending == Ending.PRECISION)
    misled = attempt.going & (kinks.misled >= _MOST_MISLED)
    gained = kinks.last_start - point.value > method.objective.eps**0.75 * abs(point.value)
    in_vain = choose(gained, 0 * kinks.in_vain, kinks.in_vain + 1)
    at_kink = (in_vain > 1) & (attempt.ending == Ending.NO_PROGRESS)
    attempt = attempt._replace(ending=xp.int32(choose(at_kink, Ending.KINK, attempt.ending)))
    due = (stalled | misled) & (in_vain <= 1)
    return method.only_if(due, functools.partial(_go_plain, in_vain), attempt, state)


def _go_plain(in_vain: Array, method: OnData, attempt: Attempt, state: "DenseState") -> Both:
    xp, point, old = namespace(attempt.point.x), state.descent.point, state.hessians
    slopes = xp.maximum(abs(point.loss_gradient), abs(attempt.first.loss_gradient))
    # A slope can vanish by chance, so the second kind of start takes them to be equal.
    slopes = xp.where(in_vain > 0, slopes.max(), slopes)
    attempt = attempt._replace(ending=xp.int32(Ending.NOT_YET), diagonal=0 * attempt.diagonal)
    return attempt, state._replace(
        hessians=old._replace(idle=0 * old.idle, due=xp.bool_(False)),
        descent=state.descent.restarted(guessed(point, slopes, old.findings)),
        region=Region.around(point.x)._replace(sizes=state.region.sizes),
        check=Check.none(point),
        kinks=Kinks(xp.bool_(True), xp.int32(0), point.value, in_vain),
    )
