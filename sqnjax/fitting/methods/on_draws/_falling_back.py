"""Returns to an earlier point when a fit whose rounds are kept unjudged has gone wrong.

Without this, a network now and then grows spikes late in a fit, and ends far above its best loss.
"""

from sqnjax.core._arrays import choose, namespace
from sqnjax.fitting.engine import Attempt, AttemptAndState
from sqnjax.fitting.methods.on_draws._base import OnSamples, SampledState, is_trusted
from sqnjax.fitting.methods.on_draws._excess import Excess
from sqnjax.fitting.methods.on_draws._vanishing_noise import Fallback, log_of

# The sample doubles after a return only if the budget pays for this many gradients of it.
_GRADIENTS_AFTER_FALLBACK = 100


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
