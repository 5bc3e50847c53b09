"""Plain BFGS with a weak Wolfe search, for where the Hessian misleads (Lewis and Overton, 2013).

The Hessian of a quantile, hinge or Huber loss says nothing of the kinks ahead. Secant pairs cross
them, and so learn a curvature that leads to the minimum.
"""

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

    @classmethod
    def none(cls, point: Point) -> "Kinks":
        xp = namespace(point.x)
        return cls(xp.bool_(False), xp.int32(0), xp.full_like(point.value, xp.inf))

    def measured(self) -> "Kinks":
        return self._replace(plain=self.plain & False)

    def after_check(self, fall: Array, promised: Array) -> "Kinks":
        return self._replace(
            misled=choose(fall < _MISLED * promised, self.misled + 1, 0 * self.misled)
        )

    def are_done(self, idle: Array, move: Move) -> Array:
        return idle >= _IDLE_STEPS + 2 * len(move.end.x)


def go_plain_if_due(method: OnData, attempt: Attempt, state: "DenseState") -> Both:
    """In place of stalling, unless the last such steps gained nothing to speak of."""
    xp, point, kinks = namespace(attempt.point.x), state.descent.point, state.kinks
    stalled = (attempt.ending == Ending.NO_PROGRESS) | (attempt.ending == Ending.PRECISION)
    misled = attempt.going & (kinks.misled >= _MOST_MISLED)
    gained = kinks.last_start - point.value > method.objective.eps**0.75 * abs(point.value)
    at_kink = ~gained & (attempt.ending == Ending.NO_PROGRESS)
    attempt = attempt._replace(ending=xp.int32(choose(at_kink, Ending.KINK, attempt.ending)))
    return method.only_if((stalled | misled) & gained, _go_plain, attempt, state)


def _go_plain(method: OnData, attempt: Attempt, state: "DenseState") -> Both:
    xp, point, old = namespace(attempt.point.x), state.descent.point, state.hessians
    slopes = xp.maximum(abs(point.loss_gradient), abs(attempt.first.loss_gradient))
    return attempt._replace(ending=xp.int32(Ending.NOT_YET)), state._replace(
        hessians=old._replace(idle=0 * old.idle, due=xp.bool_(False)),
        descent=state.descent.restarted(guessed(point, slopes, old.findings)),
        region=Region.around(point.x)._replace(sizes=state.region.sizes),
        check=Check.none(point),
        kinks=Kinks(xp.bool_(True), xp.int32(0), point.value),
    )
