"""A sample of the rows that grows, each time that steps have taken what it has to give."""

from sqnjax.core._arrays import choose, namespace, update_if
from sqnjax.fitting.engine import Attempt, AttemptAndState
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._dense_state import DenseState
from sqnjax.fitting.objective import OnRows

_GROWTH = 8  # so that all the samples together cost little beside the last
_ROWS_PER_PARAMETER = 30  # in the first, for a Hessian that is right to about a third
_SOLVED = 20  # a gain this many times below the sampling error is not worth a step
_MOST_STEPS = 30  # on one sample, which may have no minimum


def start(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    first, *others = _sizes(method.objective)
    on_a_sample = bool(others) and method.apply_limits(attempt, state).going
    return method.only_if(on_a_sample, _enter, attempt, state._replace(size=0 * state.size + first))


def grow_if_due(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Once what is left to gain on the sample is small beside its sampling error."""
    value, hessians = state.descent.point.value, state.hessians
    scale = namespace(value).minimum(abs(value), abs(attempt.first.value - value))
    solved = hessians.least_gain <= scale * len(attempt.point.x) / state.size / _SOLVED
    due = solved | (hessians.idle > 0) | (state.sample_steps >= _MOST_STEPS)
    due &= state.size < method.objective.total
    return method.only_if(_can_grow(method) and due, _grow, attempt, state)


def conclude(method: OnData, attempt: Attempt, state: DenseState) -> Attempt:
    """A fit that was stopped on a sample has a point that is yet to be judged on all the rows."""

    def judged(attempt: Attempt) -> Attempt:
        point = method.objective.point(state.descent.point.x)
        attempt = attempt.spend(method.objective.total)
        return choose(point.value < attempt.point.value, attempt.move_to(point), attempt)

    due = (state.size < method.objective.total) & (method.passes_left(attempt) > 0)
    return update_if(_can_grow(method) and due, judged, attempt)


def _sizes(objective: OnRows) -> list[int]:
    """In turn. The last is all the rows."""
    sizes = [objective.total]
    if objective.chunk is not None:
        unit = objective.chunk * objective.rows.devices
        least = max(_ROWS_PER_PARAMETER * objective.loss.layout.size, unit)
        while (size := sizes[0] // _GROWTH // unit * unit) >= least:
            sizes.insert(0, size)
    return sizes


def _can_grow(method: OnData) -> bool:
    """It is known before tracing, so that a small fit compiles none of this."""
    return len(_sizes(method.objective)) > 1


def _grow(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    sizes = namespace(attempt.point.x).asarray(_sizes(method.objective))
    size = sizes[(sizes <= state.size).sum()]
    # A pass for the Hessian of all the rows is dear, and the last sample's usually serves.
    hessians = state.hessians._replace(due=(size < sizes[-1]) | state.hessians.findings.flat)
    return _enter(method, attempt, state._replace(size=size, hessians=hessians))


def _enter(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Judges the point on rows that it was not fitted to, and goes back if it is no good."""
    xp, size, total = namespace(attempt.point.x), state.size, method.objective.total
    point, attempt = method.objective.point(state.descent.point.x, size), attempt.spend(size)
    good = point.is_finite & ((point.value < attempt.first.value) | (attempt.steps == 0))
    old, unknown = state.hessians, xp.full_like(point.value, xp.inf)
    state = state._replace(
        hessians=old._replace(idle=0 * old.idle, least_gain=unknown, due=old.due | ~good),
        descent=state.descent._replace(point=choose(good, point, attempt.first)),
        size=xp.where(good, size, total),
        sample_steps=xp.int32(0),
    )
    return choose(good & (size == total), attempt.move_to(point), attempt), state
