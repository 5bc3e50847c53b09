"""A round: a few steps on one sample, which the next sample then judges."""

import functools

from sqnjax.core._arrays import Array, choose, namespace, norm, repeat_while, update_if
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, AttemptAndState
from sqnjax.fitting.methods.on_draws._base import OnSamples, SampledState, is_trusted
from sqnjax.fitting.methods.on_draws._lasting_noise import best_between
from sqnjax.fitting.methods.on_draws._vanishing_noise import is_early
from sqnjax.fitting.objective import Sample
from sqnjax.steps._choice import AnyDescent
from sqnjax.steps._line_search import LONGEST_STEP, first_step

# Judging takes at most this many gradients: at both ends of a move, and at a point between.
JUDGING = 3
_MOST_STEPS = 5  # More steps on one sample would fit its noise.
# Another step follows only if the last one brought 1 / this of the round's fall in the loss.
_WORTHWHILE = 10
# This replaces that limit in a thorough round, since steps along a curved valley gain little.
_SOLVED = 1e5
_COSTLY = 128  # With this many draws, the gradients take more time than the curvature model does.
_WORST_RISE = 1e3  # Even a round that is kept unjudged may multiply the loss by at most this.
# The sample doubles only if the budget still pays for this many gradients of it.
_LEAST_GRADIENTS = 16
# A round has about this many steps. The model needs one for each parameter before it is judged.
_STEPS_PER_ROUND = 8
# That wait is cut to one round for each so many gradients that the budget has left.
_SETTLING_COST = 100


def take(method: OnSamples, attempt: Attempt, state: SampledState) -> AttemptAndState:
    start = state.descent.point
    attempt, descent, drop = _fit(method, attempt, state)
    return _judge(method, attempt, state._replace(descent=descent), start, drop)


def _saves_gradients(method: OnSamples, attempt: Attempt, state: SampledState) -> Array:
    """Returns whether a round takes all its steps with no test between them, to save gradients."""
    is_costly = state.sample.size >= _COSTLY
    return is_trusted(method, attempt, state) & is_costly & ~state.ever_left_out


def _fit(
    method: OnSamples, attempt: Attempt, state: SampledState
) -> tuple[Attempt, AnyDescent, Array]:
    """Takes steps on one sample until they gain little.

    It returns the attempt, the descent, and the decrease in that sample's loss.
    """
    xp, draws, sample = namespace(attempt.point.x), method.objective, state.sample
    evaluate = functools.partial(draws.point_in_domain, sample=sample, left_out=state.left_out)
    last_step, takes_all = attempt.steps + _MOST_STEPS, _saves_gradients(method, attempt, state)
    # Along a curved valley each step gains less than the noise, and only many steps show a gain. So
    # after a Hessian, when a quadratic would take few, they go on until the sample is solved.
    is_thorough = state.lasting.hessian_calls == attempt.sfo_calls
    last_call = attempt.sfo_calls + xp.minimum(attempt.sfo_calls, method.limits.left(attempt) // 3)
    Carry = tuple[Attempt, AnyDescent, Array, Array]

    def step(carry: Carry) -> Carry:
        attempt, descent, total, _ = carry
        here, slope = descent.point, norm(descent.point.gradient)
        descent, move = descent.step(
            method.model,
            evaluate,
            None,
            first=first_step(attempt.learning_rate, norm(here.x), slope, attempt.steps == 0),
            round_off=draws.round_off(here),
            max_evaluations=(method.limits.left(attempt) - JUDGING * state.next_size)
            // sample.size,
        )
        attempt, drop = attempt.stepped(move, sample.size), draws.drop(here, move.end)
        unsolved = norm(move.end.gradient) > draws.eps**0.5 * slope
        worthwhile = drop > xp.where(takes_all, 0, (total + drop) / _WORTHWHILE)
        thorough = is_thorough & (drop > (total + drop) / _SOLVED) & (attempt.sfo_calls < last_call)
        going = unsolved & (thorough | (worthwhile & (attempt.steps < last_step)))
        return attempt, descent, total + drop, going

    first = attempt, state.descent, xp.zeros_like(attempt.point.value), xp.bool_(True)
    return repeat_while(lambda carry: carry[3], step, first)[:3]


def _judge(
    method: OnSamples, attempt: Attempt, state: SampledState, start: Point, drop: Array
) -> AttemptAndState:
    """Draws a new sample, and keeps as much of the move as that sample supports."""
    xp, draws, end = namespace(start.x), method.objective, state.descent.point
    sample = Sample(state.sample.key, state.sample.number + 1, state.next_size)
    new, failed = draws.point(end.x, sample)
    sound = (failed == 0) & (new.value < _WORST_RISE * start.value)
    paired = ~(_saves_gradients(method, attempt, state) & sound)
    old, left_out = update_if(paired, lambda _: draws.point(start.x, sample), (start, failed))
    new = new._replace(value=xp.where(failed > left_out, xp.nan, new.value))
    attempt = attempt.spend((1 + paired) * sample.size)
    fresh_drop = xp.nan_to_num(draws.drop(old, new), nan=-xp.inf)
    trusted = is_trusted(method, attempt, state) & (fresh_drop > -_WORST_RISE * old.value)
    best, calls = best_between(draws, sample, left_out, old, new, wanted=paired & ~trusted)
    attempt = attempt.spend(calls)

    judged = _resized(method, attempt, state, end.value, old.value, drop, fresh_drop)
    gain = functools.partial(state.descent.gain, method.model)
    # The two samples' gradients at one point differ by their noise alone.
    noise = gain(choose(paired, draws.constraints.difference(old, start), new.gradient))
    noise = noise / (1 / sample.size + 1 / state.sample.size)
    # At a point that the sample chose, its gradient would be too small.
    estimate = xp.maximum(gain(old.gradient), noise / sample.size)
    excess = state.excess.after(estimate, noise, sample.size, best.value * judged.vanishing.holds)
    judged = judged._replace(excess=excess, left_out=left_out)

    # With no finite draw the round is undone, and a zero gradient makes the next take no steps.
    usable = left_out < sample.size
    point = choose(usable, best, start._replace(gradient=0 * start.gradient))
    advanced = usable & (drop > 0) & (attempt.learning_rate < LONGEST_STEP)
    attempt = choose(usable, attempt._replace(point=best), attempt)
    return attempt, choose(usable, judged, state)._replace(
        descent=state.descent._replace(point=point),
        sample=sample,
        ever_left_out=state.ever_left_out | (left_out > 0),
        failures=xp.where(advanced, 0, state.failures + 1),
    )


def _resized(
    method: OnSamples, attempt: Attempt, state: SampledState, *losses: Array
) -> SampledState:
    """Returns the state with the next sample's size, by the rules for its kind of noise."""
    fitted, fresh, fitted_drop, fresh_drop = losses
    xp, size = namespace(fitted), state.next_size
    left, budget = method.limits.left(attempt), method.limits.max_sfo_calls
    # Without this wait, a network's early plateau passes for noise, and large samples slow it down.
    settling = xp.minimum(len(attempt.point.x) // _STEPS_PER_ROUND, left // _SETTLING_COST // size)
    lasting, overfit = state.lasting.after(fresh_drop), fitted_drop - fresh_drop
    early = is_early(left, budget)
    vanishing, change = state.vanishing.after(fitted, fresh, overfit, settling, early)
    more, fewer = vanishing.wants(size, change, left, budget)
    grows = xp.where(vanishing.holds, more, lasting.wants_more(settling))
    grows, shrinks = grows & (size <= left // _LEAST_GRADIENTS), vanishing.holds & fewer
    size = xp.where(grows, 2 * size, xp.where(shrinks, size // 2, size))
    afresh = lasting.resized(), vanishing.resized()
    lasting, vanishing = choose(grows | shrinks, afresh, (lasting, vanishing))
    return state._replace(next_size=size, lasting=lasting, vanishing=vanishing)
