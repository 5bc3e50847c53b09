"""One run as pure functions, written so that `vmap` turns it into many in lock step.

A lane that has stopped keeps its result fixed. The lanes that run share one count of steps, so a
branch on an optimizer's counter is taken only when it is due.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core import _trees
from sqnjax.core._control import copy_active_lane, max_over_lanes, undo_inactive_lanes
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts
from sqnjax.runs._plan import Keys, Randomness, States
from sqnjax.runs._trainer import TracedTask, Trainer
from sqnjax.runtime import _programs, _unstable
from sqnjax.transforms._diagnostics import Diagnostics, find_diagnostics

RUNNING = -1  # This is the status of a run that has not ended.
_UNPAID = -2  # This is the status after a step that the budget does not cover.
_MOST_STEPS_AT_ONCE = 128  # A CPU draws the randomness of this many steps together.
# An accelerator takes this many steps between waits. The last block may waste as many.
_MOST_STEPS_IN_A_BLOCK = 16
# A few bad batches hardly explain this many losses in a row that are not finite.
_LASTING_FAILURE = 20
# If an evaluation makes an array this large, the runs are evaluated one after another.
_LARGE_EVALUATION_BYTES = 2**17


class Position(NamedTuple):
    """Where a run is, and what it has spent."""

    params: PyTree
    steps: jax.Array
    sfo_calls: jax.Array
    status: jax.Array
    # The number of losses in a row, up to this step, that were not finite.
    failed_losses: jax.Array
    # This is a list rather than a sum, so that a plain optimizer carries none.
    diagnostics: list[Diagnostics]
    output: PyTree | None = None  # The point to evaluate, if that is not the parameters.
    # A sum and a count, for the loss and for the gradient's norm.
    training: jax.Array | None = None

    @property
    def evaluated(self) -> PyTree:
        return self.params if self.output is None else self.output


class Run(NamedTuple):
    key_data: jax.Array
    attempt: jax.Array
    # The steps whose iterates compete for the output. The run ends at the last of them.
    candidate_steps: jax.Array
    point: Position
    states: States
    candidates: PyTree | None
    history: History | None
    last_record: jax.Array  # The index of the last record in `history`.


def start_model(task: TracedTask, key_data: Any, attempt: Any, candidate_steps: Any) -> Run:
    """Returns a run with no optimizer's state, and nothing recorded."""
    params, model_state = task.start(Keys.of_run(key_data).start)
    zero, calls = jnp.int32(0), jnp.zeros((), int)
    status = _status(task, params, zero, zero, candidate_steps.max())
    candidates = jax.vmap(lambda _: params)(candidate_steps) if len(candidate_steps) > 1 else None
    point, history = Position(params, zero, calls, status, zero, []), None
    if task.measure is not None:
        traced = hasattr(task.measure, "result")
        shapes = task.measure.result if traced else task.measure(params, model_state)
        history = jax.tree.map(
            lambda x: jnp.zeros((task.counts.records, *jnp.shape(x)), jnp.result_type(x)),
            History(zero, calls, shapes),
        )
    states = States(model_state, None)
    return Run(key_data, attempt, candidate_steps, point, states, candidates, history, zero)


def start_optimizer(trainer: Trainer, run: Run) -> Run:
    state = trainer.optimizer.start(run.point.params)
    states = run.states._replace(optimizer=state)
    output = trainer.output(run.point.params, states)
    point = run.point._replace(diagnostics=find_diagnostics(state), output=output)
    return run._replace(point=point, states=states)


def with_output(trainer: Trainer, resumed: Run) -> Run:
    """Returns a resumed run with a place for the parameters at which it is evaluated."""
    output = None if trainer.optimizer.output is None else resumed.point.params
    return resumed._replace(point=resumed.point._replace(output=output))


def record(task: TracedTask, run: Run, is_due: Any = True) -> Run:
    """Evaluates the run's metrics, and writes them to the current place in its history."""
    assert run.history is not None
    history, point = run.history, run.point
    index = task.counts.earlier_records + task.counts.records_until(_clock(run))
    measure = functools.partial(_measured, task.measure, point.evaluated, run.states.model)
    if is_due is True:
        metrics = measure()
    else:  # This placeholder is overwritten once the record is due.
        metrics = lax.cond(is_due, measure, lambda: jax.tree.map(lambda x: x[0], history.metrics))
    new = History(point.steps, point.sfo_calls, metrics)
    history = jax.tree.map(lambda records, each: records.at[index].set(each), history, new)
    return run._replace(history=history, last_record=index)


def _measured(measure: Any, params: PyTree, model_state: PyTree) -> PyTree:
    def call(measure: Any, params: PyTree, model_state: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, measure(params, model_state))

    if not _programs.is_jit_disabled():
        is_large = max(measure.code.array_sizes) >= _LARGE_EVALUATION_BYTES
        if is_large or _unstable.calls_the_host(measure.code.trace):
            return jax.custom_batching.sequential_vmap(call)(measure, params, model_state)
    return call(measure, params, model_state)


def steps_in_a_block(task: TracedTask) -> int:
    """Returns a number of steps that divides those between two records nearly evenly."""
    return -(-task.counts.record_every // -(-task.counts.record_every // _MOST_STEPS_IN_A_BLOCK))


def advance(trainer: Trainer, run: Run, end: jax.Array, *, in_blocks: bool) -> Run:
    """Takes steps until the count reads `end`. If the run has a history, it records on the way.

    On a GPU, the host waits for each predicate of a `while`. With `in_blocks`, there is only one
    for several steps, which are a `scan` with a mask.
    """
    task, every = trainer.task, trainer.task.counts.record_every
    take_steps = functools.partial(_block_of_steps if in_blocks else _steps_in_a_loop, trainer)

    def repeated(change: Callable[[Any, Run], Run], end: jax.Array, run: Run) -> Run:
        def going(run: Run) -> jax.Array:
            return _any_running(run.point) & (_clock(run) < end)

        return lax.while_loop(going, functools.partial(change, end), run)

    def to_next_record(end: jax.Array, run: Run) -> Run:
        clock, bare = _clock(run), run._replace(history=None)
        target = clock + jnp.minimum(every - clock % every, end - clock)
        is_one_block = in_blocks and every == steps_in_a_block(task)
        moved = take_steps(target, bare) if is_one_block else repeated(take_steps, target, bare)
        # A `Training` is always evaluated at its last step.
        is_last = ~_any_running(moved.point) | trainer.keeps_states
        is_due = every == steps_in_a_block(task) or (_clock(moved) % every == 0) | is_last
        return record(task, moved._replace(history=run.history), is_due)

    def several_records(end: jax.Array, run: Run) -> Run:
        count = max(_MOST_STEPS_IN_A_BLOCK // every, 1)
        return lax.scan(lambda run, _: (to_next_record(end, run), None), run, length=count)[0]

    if run.history is None:
        return repeated(take_steps, end, run)
    return repeated(several_records if in_blocks else to_next_record, end, run)


class _Carry(NamedTuple):
    clock: jax.Array
    # This is looked up a step ahead, or XLA could not vectorize the draws that use it.
    drawn: Randomness
    states: States
    before: Position
    after: Position


def _steps_in_a_loop(trainer: Trainer, end: jax.Array, run: Run) -> Run:
    """Steps until any lane stops or reaches a candidate.

    No lane is masked, so a step costs little more than in a bare `scan`. A lane that stopped
    earlier repeats the work of one that runs, so it reaches no new point.
    """
    first, running = _clock(run), run.point.status == RUNNING
    longest = min(_MOST_STEPS_AT_ONCE, trainer.task.counts.record_every)
    end = first + jnp.minimum(longest, end - first)
    if run.candidates is not None:
        ahead = run.candidate_steps > first
        end = -max_over_lanes(jnp.max(-run.candidate_steps, where=ahead, initial=-end))
    own = Keys.of_run(run.key_data, run.attempt), run.states, run.point.params
    keys, states, params = copy_active_lane(running, own)
    all_drawn = _randomness(trainer.task, keys, first, longest)

    def drawn_at(clock: jax.Array) -> Randomness:
        return jax.tree.map(lambda stack: stack[(clock - first).astype(jnp.uint32)], all_drawn)

    def none_stopped(carry: _Carry) -> jax.Array:
        return ~max_over_lanes(running & (carry.after.status != RUNNING)) & (carry.clock < end)

    def step(carry: _Carry) -> _Carry:
        clock, drawn, states, _, before = carry
        after, states = _step(trainer, drawn, clock, before, states, run.candidate_steps.max())
        return _Carry(clock + 1, drawn_at(clock + 1), states, before, after)

    point = run.point._replace(params=params, steps=first)
    last = lax.while_loop(none_stopped, step, _Carry(first, drawn_at(first), states, point, point))
    return _moved(trainer, run, running, last.before, last.after, last.states)


def _block_of_steps(trainer: Trainer, end: jax.Array, run: Run) -> Run:
    """Takes a fixed number of steps, and drops those past `end`, or past a lane's own end."""

    def step(run: Run, drawn: Randomness) -> tuple[Run, None]:
        clock, before = _clock(run), run.point
        is_wanted = _any_running(before) & (clock < end)
        after, states = _step(trainer, drawn, clock, before, run.states, run.candidate_steps.max())
        states = _trees.where(is_wanted, states, run.states)
        active = is_wanted & (before.status == RUNNING)
        return _moved(trainer, run, active, before, after, states), None

    keys, count = Keys.of_run(run.key_data, run.attempt), steps_in_a_block(trainer.task)
    return lax.scan(step, run, _randomness(trainer.task, keys, _clock(run), count))[0]


def _randomness(task: TracedTask, keys: Keys, first: jax.Array, count: int) -> Randomness:
    """Returns the randomness of several steps, since making one key can cost more than a step."""
    return jax.vmap(task.randomness, (None, 0))(keys, first + jnp.arange(count, dtype=jnp.int32))


def _step(
    trainer: Trainer,
    drawn: Randomness,
    clock: jax.Array,
    point: Position,
    states: States,
    last: Any,
) -> tuple[Position, States]:
    step = trainer.step(drawn, clock, point.params, states)
    failed_losses = jnp.where(step.has_finite_loss, 0, point.failed_losses + 1)
    output, training = trainer.output(step.params, step.states), point.training
    evaluated = step.params if output is None else output
    status = _status(trainer.task, evaluated, clock + 1, failed_losses, last)
    status = jnp.where(step.has_diverged, int(Status.DIVERGED), status)
    if trainer.budget is not None:
        status = jnp.where(step.sfo_calls <= trainer.budget - point.sfo_calls, status, _UNPAID)
    calls = _counts.add(point.sfo_calls, step.sfo_calls)
    counters = find_diagnostics(step.states.optimizer)
    if training is not None:
        terms = jnp.stack([step.training, jnp.ones_like(step.training)])
        training += jnp.where(jnp.isfinite(step.training)[None], terms, 0)
    after = Position(
        step.params, clock + 1, calls, status, failed_losses, counters, output, training
    )
    return after, step.states


def _status(task: TracedTask, params: PyTree, steps: Any, failed_losses: Any, last: Any) -> Any:
    has_failed = failed_losses >= min(_LASTING_FAILURE, max(task.counts.steps, 1))
    ending = jnp.where(has_failed, int(Status.DIVERGED), int(Status.OUT_OF_BUDGET))
    status = jnp.where(steps >= last, ending, RUNNING)
    return jnp.where(task.has_converged(params), int(Status.CONVERGED), status).astype(jnp.int32)


def _moved(
    trainer: Trainer, run: Run, active: jax.Array, before: Position, after: Position, states: States
) -> Run:
    """Returns the run after a step. A step past the budget is undone, as is one that diverged."""
    last_finite = after._replace(
        params=before.params, output=None if after.output is None else before.params
    )
    after = _trees.where(after.status == Status.DIVERGED, last_finite, after)
    undone = before._replace(status=jnp.int32(Status.OUT_OF_BUDGET))
    point = _trees.where(after.status == _UNPAID, undone, after)
    point, candidates = _trees.where(active, point, run.point), run.candidates
    if candidates is not None:
        follow = jax.vmap(_trees.where, in_axes=(0, None, 0))
        candidates = follow(run.candidate_steps > _clock(run), point.evaluated, candidates)
    if trainer.keeps_states:
        states = undo_inactive_lanes(active, states, run.states)
    return run._replace(point=point, states=states, candidates=candidates)


def _clock(run: Run) -> jax.Array:
    return max_over_lanes(run.point.steps)


def _any_running(point: Position) -> jax.Array:
    return max_over_lanes(point.status == RUNNING)
