"""Starts the curvature model afresh: from a measured Hessian, or from an earlier point.

Without the first, posteriors with raw columns or many groups end well short of their optimum.
Without the second, a network now and then grows spikes late in a fit, and ends far above its best.
"""

from typing import Any

from sqnjax.core._arrays import choose, namespace
from sqnjax.fitting.engine import Attempt, AttemptAndState
from sqnjax.fitting.methods._measuring import measure_hessian
from sqnjax.fitting.methods.on_draws._base import OnSamples, SampledState, is_trusted
from sqnjax.fitting.methods.on_draws._excess import Excess
from sqnjax.fitting.methods.on_draws._vanishing_noise import Fallback, log_of

_HESSIAN_SHARE = 0.15  # One Hessian may take at most this share of the budget.
# BFGS mends what is left of this sample's error more cheaply than a larger sample would.
_LARGEST_HESSIAN_SAMPLE = 1024
# A sample's Hessian with more negative curvature or round-off would mislead the model.
_MOST_CONCAVE, _MOST_BLUR = 0.2, 0.01

# The sample doubles after a return only if the budget pays for this many gradients of it.
_GRADIENTS_AFTER_FALLBACK = 100


def restart_if_due(method: OnSamples, attempt: Attempt, state: SampledState) -> AttemptAndState:
    """Restarts from a sample's Hessian, which may cost as much as the steps since the last one."""
    xp, draws, limits = namespace(attempt.point.x), method.objective, method.limits
    calls = attempt.sfo_calls - state.lasting.hessian_calls
    calls = xp.minimum(calls, _HESSIAN_SHARE * limits.max_sfo_calls)
    # The budget must cover two passes for the Hessian, and then a round.
    calls = xp.minimum(calls, limits.left(attempt) / 3 - 4 * state.next_size)
    size = calls / draws.cost(1, len(attempt.point.x))
    size = xp.minimum(size, xp.minimum(4 * state.sample.size, _LARGEST_HESSIAN_SAMPLE))
    size = (size // draws.unit * draws.unit).astype(state.sample.size.dtype)

    def restart(_: OnSamples, attempt: Attempt, state: SampledState) -> AttemptAndState:
        point, sample = state.descent.point, state.sample._replace(size=size)
        attempt, measured = measure_hessian(draws, attempt, point, sample, max_passes=2)
        found = measured.findings
        usable = found.complete & ~found.flat
        usable &= (found.concave_fraction < _MOST_CONCAVE) & (found.blur < _MOST_BLUR)
        later = {"hessian_size": xp.where(usable, 2, 4) * size, "hessian_calls": attempt.sfo_calls}
        descent: Any = state.descent  # This is one of the kinds that can restart.
        descent = choose(usable, descent.restarted(measured), descent)
        return attempt, state._replace(descent=descent, lasting=state.lasting._replace(**later))

    # A network's Hessian would not help, and its sample does not grow for noise that stays.
    lasts = (state.sample.size > method.first_size) & ~state.vanishing.holds
    return method.only_if(lasts & (size >= state.lasting.hessian_size), restart, attempt, state)


def fall_back_if_due(method: OnSamples, attempt: Attempt, state: SampledState) -> AttemptAndState:
    fallback = state.vanishing.fallback.after(attempt.point, is_trusted(method, attempt, state))
    state = state._replace(vanishing=state.vanishing._replace(fallback=fallback))
    due = fallback.due & (method.limits.left(attempt) >= state.sample.size)
    return method.only_if(due, _fall_back, attempt, state)


def _fall_back(method: OnSamples, attempt: Attempt, state: SampledState) -> AttemptAndState:
    """If the earlier point is still better, starts afresh from it with a larger sample."""
    xp, size, old = namespace(attempt.point.x), state.next_size, state.vanishing.fallback
    earlier = method.objective.point_in_domain(old.x, state.sample, state.left_out)
    attempt, better = attempt.spend(state.sample.size), earlier.value < attempt.point.value
    doubles = better & (method.limits.affordable(attempt, size) > _GRADIENTS_AFTER_FALLBACK)
    size, point = xp.where(doubles, 2 * size, size), choose(better, earlier, attempt.point)
    level = log_of(point.value)
    new = Fallback(point.x, level, level, xp.where(better, size, old.least_size))
    return attempt._replace(point=point), state._replace(
        descent=choose(better, method.descent_from(earlier), state.descent),
        next_size=size,
        vanishing=state.vanishing._replace(fallback=new),
        excess=Excess.unknown(point.value),
    )
