"""Plain BFGS with a weak Wolfe search, for where the Hessian misleads (Lewis and Overton, 2013).

The Hessian of a quantile, hinge or Huber loss says nothing of the kinks ahead. Secant pairs cross
them, and so learn a curvature that leads to the minimum. Without them most such fits stall early.
"""

from collections.abc import Callable

from sqnjax.core._arrays import choose, namespace
from sqnjax.curvature._hessian import guessed
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._dense_state import DenseState, Descended, Kinks
from sqnjax.fitting.methods.on_data._final_check import Check
from sqnjax.steps._region import Region

# A Hessian misled if the loss gave less than this share of its promise. A smooth loss gives more,
# even in a curved valley.
_MISLED = 1e-3
# Plain steps begin after this many such Hessians. Waiting for a stall nearly doubles the calls.
_MOST_MISLED = 4
# Plain steps may idle this long, plus two for each parameter, since a pair learns only one kink.
_IDLE_STEPS = 10


def after_hessian(state: DenseState) -> DenseState:
    return state._replace(kinks=state.kinks._replace(plain=state.kinks.plain & False))


def around_step(
    descend: Callable[..., Descended], method: OnData, attempt: Attempt, old: DenseState
) -> Descended:
    """Takes a step. In plain BFGS mode, it has no trust region and no scaling of the model.

    That mode lasts until its steps gain nothing.
    """
    plain, findings = old.kinks.plain, old.hessians.findings
    convex = old.hessians._replace(findings=findings._replace(concave=0 * findings.concave))
    hessians, region = choose(plain, (convex, old.region.unlimited()), (old.hessians, old.region))
    step = descend(method, attempt, old._replace(hessians=hessians, region=region), weak=plain)
    new = step.state
    are_done = step.is_spent | (new.hessians.idle >= _IDLE_STEPS + 2 * len(attempt.point.x))
    due, region = choose(plain, (are_done, old.region), (new.hessians.due, new.region))
    hessians = new.hessians._replace(findings=findings, due=due)
    return step._replace(state=new._replace(hessians=hessians, region=region))


def after_check(
    last: Check, method: OnData, attempt: Attempt, state: DenseState
) -> AttemptAndState:
    """Counts how many Hessians in a row predicted a far larger decrease than came about.

    After enough of them, the fit switches to plain BFGS.
    """
    fall, kinks = last.value - state.check.value, state.kinks
    was_misled = fall < _MISLED * state.hessians.findings.gain
    kinks = kinks._replace(misled=choose(was_misled, kinks.misled + 1, 0 * kinks.misled))
    return _go_plain_if_due(method, attempt, state._replace(kinks=kinks))


def _go_plain_if_due(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Switches a fit that would stall to plain BFGS, unless that gained nothing last time."""
    xp, loss, kinks = namespace(attempt.point.x), state.descent.point.value, state.kinks
    stalled = (attempt.ending == Ending.NO_PROGRESS) | (attempt.ending == Ending.PRECISION)
    misled = attempt.going & (kinks.misled >= _MOST_MISLED)
    gained = kinks.last_start - loss > method.objective.eps**0.75 * abs(loss)
    at_kink = ~gained & (attempt.ending == Ending.NO_PROGRESS)
    attempt = attempt._replace(ending=xp.int32(choose(at_kink, Ending.KINK, attempt.ending)))
    return method.only_if((stalled | misled) & gained, _go_plain, attempt, state)


def _go_plain(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    xp, point, old = namespace(attempt.point.x), state.descent.point, state.hessians
    slopes = xp.maximum(abs(point.loss_gradient), abs(attempt.first.loss_gradient))
    attempt = attempt._replace(ending=xp.int32(Ending.NOT_YET), diagonal=0 * attempt.diagonal)
    return attempt, state._replace(
        hessians=old._replace(idle=0 * old.idle, due=xp.bool_(False)),
        descent=state.descent.restarted(guessed(point, slopes, old.findings)),
        region=Region.around(point.x)._replace(sizes=state.region.sizes),
        check=Check.none(point),
        kinks=Kinks(xp.bool_(True), xp.int32(0), point.value),
    )
