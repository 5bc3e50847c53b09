"""A sample of the rows, which grows each time that the steps have nearly minimized its loss."""

from sqnjax.core._arrays import choose, namespace, update_if
from sqnjax.fitting.engine import Attempt, AttemptAndState
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.fitting.methods.on_data._dense_state import DenseState
from sqnjax.fitting.objective import OnRows

_GROWTH = 8  # With this factor, all the earlier samples together cost little beside the last.
# A first sample with this many rows for each parameter gives a Hessian right to about a third.
_ROWS_PER_PARAMETER = 30
_SOLVED = 20  # A gain this many times below the sampling error is not worth a step.
_MOST_STEPS = 30  # A sample's loss may have no minimum, so the steps on it are limited.


def start(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    first, *others = _sizes(method.objective)
    on_a_sample = bool(others) and method.apply_limits(attempt, state).going
    return method.only_if(on_a_sample, _enter, attempt, state._replace(size=0 * state.size + first))


def grow_if_due(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Grows the sample once its loss is within a fraction of its sampling error of its minimum."""
    value, hessians = state.descent.point.value, state.hessians
    scale = namespace(value).minimum(abs(value), abs(attempt.first.value - value))
    solved = hessians.least_gain <= scale * len(attempt.point.x) / state.size / _SOLVED
    due = solved | (hessians.idle > 0) | (state.sample_steps >= _MOST_STEPS)
    due &= state.size < method.objective.total
    return method.only_if(_can_grow(method) and due, _grow, attempt, state)


def conclude(method: OnData, attempt: Attempt, state: DenseState) -> Attempt:
    """Returns the attempt after judging its point on all the rows, if it ended on a sample."""

    def judged(attempt: Attempt) -> Attempt:
        point = method.objective.point(state.descent.point.x)
        attempt = attempt.spend(method.objective.total)
        return choose(point.value < attempt.point.value, attempt.move_to(point), attempt)

    due = (state.size < method.objective.total) & (method.passes_left(attempt) > 0)
    return update_if(_can_grow(method) and due, judged, attempt)


def _sizes(objective: OnRows) -> list[int]:
    """Returns the sizes of the samples in turn. The last one is all the rows."""
    sizes = [objective.total]
    if objective.chunk is not None:
        unit = objective.chunk * objective.rows.devices
        least = max(_ROWS_PER_PARAMETER * objective.loss.layout.size, unit)
        while (size := sizes[0] // _GROWTH // unit * unit) >= least:
            sizes.insert(0, size)
    return sizes


def _can_grow(method: OnData) -> bool:
    """Returns a Python bool, so that a fit with one sample compiles none of the growth."""
    return len(_sizes(method.objective)) > 1


def _grow(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    sizes = namespace(attempt.point.x).asarray(_sizes(method.objective))
    size = sizes[(sizes <= state.size).sum()]
    # A Hessian of all the rows is costly, and the last sample's usually serves.
    hessians = state.hessians._replace(due=(size < sizes[-1]) | state.hessians.findings.flat)
    return _enter(method, attempt, state._replace(size=size, hessians=hessians))


def _enter(method: OnData, attempt: Attempt, state: DenseState) -> AttemptAndState:
    """Evaluates the point on the new sample, and returns to the start if it is no better there."""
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
