"""Decides when an expectation is solved, on a large sample and on measured curvature."""

import functools

from sqnjax.core._arrays import Array, choose, first_true, namespace, update_if
from sqnjax.core._point import Point
from sqnjax.fitting.engine import Attempt, AttemptAndState, Ending, Limits
from sqnjax.fitting.methods import _krylov
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_draws._base import OnSamples, SampledState
from sqnjax.fitting.methods.on_draws._excess import Excess
from sqnjax.fitting.objective import Sample
from sqnjax.steps._line_search import LONGEST_STEP

# These count draws. Two for each parameter give a Hessian of full rank.
_LEAST_CHECK, _MOST_CHECK = 256, 4096
_CHECK_SHARE = 16  # A check uses 1 / this of the sample, so that it costs about as much as a round.
# A residual below this share of the tolerance hides no gain, up to a condition number of 10⁶.
_SOLVED = 1e-6
_MOST_FAILURES = 12  # Bad luck does not explain this many failed rounds in a row.
# One check may correct the estimate by at most this factor, since it has its own noise.
_MOST_CORRECTION = 16
_AUDIT_DRAWS = 4096  # In 98 cases of 100, this many draws hold an event whose chance is 1 in 1,000.
_AUDIT_SHARE = 8  # An audit takes at most 1 / this of the remaining budget.
# An audit has less noise than the rounds, so an estimate this many times theirs shows a miss.
_MISSED = 10

_Audited = tuple[Attempt, SampledState, Point]  # The point is the one on the largest sample.


def audit_size(limits: Limits, attempt: Attempt) -> Array:
    """Returns the size of the sample that confirms a stop. Small ones can miss a rare draw."""
    xp = namespace(attempt.point.x)
    most = xp.clip(limits.left(attempt) // _AUDIT_SHARE, 1, _AUDIT_DRAWS)
    # Every sample's size is a power of two.
    return xp.asarray(2 ** (xp.frexp(1.0 * most)[1] - 1), int)


def end_if_due(method: OnSamples, attempt: Attempt, state: SampledState) -> AttemptAndState:
    """Ends the attempt once the excess loss is within the tolerance, or the rounds go nowhere."""
    xp, (bounded, checks) = namespace(attempt.point.x), _ways_to_stop(method, attempt, state)
    audits = (bounded | checks) & (audit_size(method.limits, attempt) > state.sample.size)
    audit = functools.partial(_audit, method)
    attempt, state, point = update_if(audits, audit, (attempt, state, state.descent.point))
    bounded, checks = _ways_to_stop(method, attempt, state)
    attempt, state = method.only_if(
        checks, functools.partial(_confirm, point=point), attempt, state
    )

    overflowing = attempt.point.value < -(xp.finfo(attempt.point.x.dtype).max ** 0.5)
    unbounded = overflowing | (attempt.learning_rate >= LONGEST_STEP)
    causes = [(unbounded, Ending.NO_MINIMUM), (state.ever_left_out, Ending.NAN_DRAWS)]
    attempt, stuck = attempt.end_if(bounded, _success(state)), state.failures >= _MOST_FAILURES
    return attempt.end_if(stuck | overflowing, first_true(causes, Ending.NO_PROGRESS)), state


def _ways_to_stop(method: OnSamples, attempt: Attempt, state: SampledState) -> tuple[Array, Array]:
    """Returns (whether the loss is within the tolerance, whether to measure the curvature)."""
    limits, vanishes = method.limits, state.vanishing.holds
    # Where the noise vanishes, so does the default tolerance. Only a spike could raise it.
    within = state.excess.is_within(limits, state.sample.size)
    within &= ~vanishes | (limits.tolerance is not None)
    # A loss that vanishes bounds its own excess, whatever its curvature.
    bounded, stuck = within & vanishes, state.failures >= _MOST_FAILURES
    cost = method.objective.cost(_check_sample(method, state), 1)
    affordable = limits.left(attempt) >= _krylov.LEAST_PRODUCTS * cost
    return bounded, (within | stuck) & ~bounded & affordable


def _audit(method: OnSamples, now: _Audited) -> _Audited:
    """Estimates the excess on a large sample.

    If the rounds missed something, their samples grow.
    """
    attempt, state, small = now
    draws, size, old = method.objective, audit_size(method.limits, attempt), state.excess
    point, _ = draws.point(small.x, state.sample._replace(size=size))
    gain = state.descent.gain(method.model, point.gradient)
    new = old.after(gain, 0, size, choose(state.vanishing.holds, point.value, 0 * gain))
    typical = namespace(gain).median(old.gains)
    missed = new.estimate > _MISSED * typical + Resolution.at(draws, attempt, small).finest
    state = state._replace(
        excess=choose(missed, Excess.unknown(gain), choose(new.estimate > old.estimate, new, old)),
        next_size=choose(missed, size, state.next_size),
        failures=state.failures * ~missed,
    )
    return attempt.spend(size), state, point


def _success(state: SampledState) -> Array:
    return choose(state.ever_left_out, Ending.ESTIMATE_OF_FINITE, Ending.ESTIMATE)


def _check_sample(method: OnSamples, state: SampledState) -> Sample:
    least = min(max(2 * len(state.descent.point.x), _LEAST_CHECK), _MOST_CHECK)
    size = namespace(state.sample.size).maximum(state.sample.size // _CHECK_SHARE, least)
    return state.sample._replace(size=size - size % method.objective.unit)


def _confirm(
    method: OnSamples, attempt: Attempt, state: SampledState, point: Point
) -> AttemptAndState:
    """Ends the attempt if the excess is within the tolerance on measured curvature too."""
    xp, draws, limits = namespace(attempt.point.x), method.objective, method.limits
    excess, sample = state.excess, _check_sample(method, state)

    def aims(attempt: Attempt) -> tuple[Array, Array]:
        finest = Resolution.at(draws, attempt, point).finest
        allowed = xp.maximum(excess.tolerance(limits, state.sample.size), finest)
        return allowed, _SOLVED * allowed

    learned = functools.partial(state.descent.precondition, method.model)
    most, held = limits.affordable(attempt, draws.cost(sample, 1)), draws.constraints.held(point)
    attempt = attempt._replace(point=point)
    attempt, _, findings = _krylov.newton_step(draws, sample, learned, attempt, aims, most, held)
    within = findings.complete & (findings.gain <= aims(attempt)[0])
    level = findings.concave.any() | (~findings.diagonal.any() & ~findings.held.all())
    passed = excess._replace(estimate=xp.maximum(findings.gain, excess.estimate))
    # The next check waits for new rounds, and for the gain to fall by what this one missed.
    ratio = xp.clip(xp.nan_to_num(findings.gain / excess.estimate), 1, _MOST_CORRECTION)
    correction = excess.correction * (1 if limits.tolerance is None else ratio)
    failed = passed._replace(gains=xp.full_like(excess.gains, xp.inf), correction=correction)
    attempt = attempt._replace(point=state.descent.point)
    attempt = attempt.end_if(within, choose(level, Ending.PLATEAU, _success(state)))
    return attempt, state._replace(excess=choose(within, passed, failed))
