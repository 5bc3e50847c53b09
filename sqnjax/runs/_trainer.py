"""One run of a task as pure functions: start it, advance it, and evaluate it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _trees
from sqnjax.core._control import max_over_lanes
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _results
from sqnjax.runs._batches import plan_batches
from sqnjax.runs._extras import update_with_extras
from sqnjax.runs._families import Family
from sqnjax.runs._loop import Loop
from sqnjax.runs._one_step import Keys, States, Stepper
from sqnjax.runs._problem import require_repeatable
from sqnjax.runs._results import RUNNING, Runs
from sqnjax.runs._spreading import Footprint
from sqnjax.runs._task import Task, metrics_of, problem_of, start_model, steps_between_records
from sqnjax.runs._training import Training
from sqnjax.runs._until_any_stops import Position
from sqnjax.runtime._staging import Staged, cast_like
from sqnjax.transforms._diagnostics import diagnostics

_KEY_DATA = jax.ShapeDtypeStruct((2,), jnp.uint32)
_COUNT = jax.ShapeDtypeStruct((), jnp.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StagedTask:
    """The functions that every optimizer shares. A `Training` here has no optimizer's state."""

    start: Staged  # (key data, seed) -> Training
    record: Staged  # Training -> History
    record_every: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, task: Task) -> "StagedTask":
        problem, every = problem_of(task), steps_between_records(task)
        if task.sample is not None:
            size = task.batch_size if isinstance(task.batch_size, int) else 1
            require_repeatable(task.sample, size)

        def start(key_data: jax.Array, seed: jax.Array) -> Training:
            key = jax.random.fold_in(_as_key(key_data), seed)
            params, state = start_model(problem, Keys.of_run(key).start)
            status, steps, calls = jnp.int32(Status.OUT_OF_BUDGET), jnp.int32(0), jnp.zeros((), int)
            blank = History(steps, calls, None)
            history = _results.blank_history(blank, -(-task.steps // every) + 1)
            return Training(
                params, state, None, status, steps, calls, history, jax.random.key_data(key)
            )

        def evaluate(run: Training) -> History:
            return History(run.steps, run.sfo_calls, metrics_of(task, run.params, run.model_state))

        started = Staged.of(start, _KEY_DATA, _COUNT)
        return cls(started, Staged.of(evaluate, started.result), every)


class Trainer(NamedTuple):
    """A task with a family of optimizers, whose numbers are arguments."""

    task: StagedTask
    start_optimizer: Staged  # (params, numbers) -> its state
    advance: Staged  # (Training, numbers, end) -> Training

    @classmethod
    def of(cls, task: Task, staged: StagedTask, family: Family) -> "Trainer":
        problem = problem_of(task)
        sizes, _ = plan_batches(task.batch_size, task.steps, math.inf)

        def stepper(numbers: list[Any]) -> Stepper:
            optimizer = family.member(numbers)
            update = functools.partial(update_with_extras, optimizer)
            return Stepper(problem, optimizer.init, update, sizes, task.steps)

        def start_optimizer(params: PyTree, numbers: list[Any]) -> PyTree:
            return jax.tree.map(jnp.asarray, stepper(numbers).start_optimizer(params))

        def advance(run: Training, numbers: list[Any], end: jax.Array) -> Training:
            loop = Loop(stepper(numbers), None, None, None, staged.record_every, num_samples=0)
            return _advanced(loop, run, end)

        numbers = jax.eval_shape(lambda x: x, family.numbers_of(family.template))
        model = staged.start.result
        started = Staged.of(start_optimizer, model.params, numbers)
        run = dataclasses.replace(model, optimizer_state=started.result, history=None)
        return cls(staged, started, Staged.of(advance, run, numbers, _COUNT))

    def fresh_optimizer_state(self, params: PyTree, numbers: list[Any]) -> PyTree:
        """With the dtypes that a step gives it, which a Python number in it may not have."""
        state = self.start_optimizer(params, numbers)
        return jax.tree.map(cast_like, state, self.advance.result.optimizer_state)

    @property
    def shapes(self) -> Training:
        """Of one run."""
        length = len(self.task.start.result.history.steps)
        history = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((length,), x.dtype), self.task.record.result
        )
        return dataclasses.replace(self.advance.result, history=history)

    @property
    def footprint(self) -> Footprint:
        run = self.shapes
        state, step = (
            _trees.nbytes((run.model_state, run.optimizer_state)),
            2 * _trees.nbytes(run.params),
        )
        return Footprint(state, step, _trees.nbytes(run), self.advance.largest_array)


def _as_key(key_data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def _advanced(loop: Loop, run: Training, end: jax.Array) -> Training:
    goes_on = (run.status != Status.DIVERGED) & (run.steps < end)
    status = jnp.where(goes_on, RUNNING, run.status)
    so_far = Runs(
        run.params, run.steps, run.sfo_calls, status, diagnostics(run.optimizer_state), None
    )
    states = States(run.model_state, run.optimizer_state)
    position = Position(max_over_lanes(run.steps), states, so_far)
    _, states, so_far = loop.resume(Keys.of_run(_as_key(run.key_data)), position, end)
    return dataclasses.replace(
        run,
        params=so_far.params,
        model_state=states.model,
        optimizer_state=states.optimizer,
        status=so_far.status,
        steps=so_far.steps,
        sfo_calls=so_far.sfo_calls,
    )
