"""`train`: many runs of a task, which can be paused and resumed."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts, _loop
from sqnjax.runs._extras import require_optimizer
from sqnjax.runs._launch import launch
from sqnjax.runs._plan import RunPlan
from sqnjax.runs._selection import draw_seeds
from sqnjax.runs._task import Task
from sqnjax.runs._trainer import TracedOptimizer, TracedTask, Trainer
from sqnjax.runs._training import Training, as_runs, as_training
from sqnjax.transforms._migration import is_outdated, migrate

_ANY_KEY = np.zeros(2, np.uint32)


def train(
    task: Task,
    optimizer: optax.GradientTransformation,
    *,
    key: jax.Array | None = None,
    num_runs: int | None = None,
    until: int | None = None,
    resume: Training | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Training:
    """Trains a task from many seeds at once.

    Run i depends on `key` and i alone, and two optimizers given one key see the same starts,
    batches and dropout. Paused and resumed on the same machine, the runs are the same bit for bit.

    Args:
        task: A [`Task`][sqnjax.Task].
        optimizer: Any optax transformation. It gets the extras that [`run`][sqnjax.run] passes,
            and `value_fn` uses the step's own rows, key and model state.
        key: A JAX random key, to start.
        num_runs: How many seeds to start. The default is one.
        until: The step to pause at. The default is `task.steps`.
        resume: A [`Training`][sqnjax.Training] to go on from, in place of `key` and `num_runs`.
        progress: Show a progress bar, unless this is under `jit`.
        mesh: The devices to share the runs among. Without it, a CPU shares them among its cores.

    Returns:
        The [`Training`][sqnjax.Training].

    Examples:
        >>> key = jax.random.key(0)
        >>> problem = sqnjax.problems.noisy_quadratic(key, 20, spectrum=(0.1, 1))
        >>> task, tx = sqnjax.Task.of(problem, steps=100), optax.sgd(0.1)
        >>> paused = sqnjax.train(task, tx, key=key, num_runs=2, until=30)
        >>> print(paused.steps, sqnjax.train(task, tx, resume=paused).steps)
        [30 30] [100 100]
    """
    require_optimizer(optimizer)
    traced = TracedTask.of(plan := RunPlan.of(task))
    until = task.steps if until is None else _checks.whole("until", until, least=0)
    if until > task.steps:
        raise ValueError(f"until is {until}, past the task's {task.steps} steps. Raise task.steps.")
    trainer = Trainer(traced, TracedOptimizer.of(plan, traced, optimizer))
    if resume is None:
        key_data: Any = jax.random.key_data(_checks.key_for_lanes(key))
        count = _checks.whole("num_runs", 1 if num_runs is None else num_runs)
        origin: Any = functools.partial(draw_seeds, None, count)
    else:
        if key is not None or num_runs is not None:
            raise ValueError("resume holds its own keys and runs. Leave out key and num_runs.")
        runs: Any = as_runs(_ready_to_resume(resume, trainer, until), task.steps)
        counts = plan.counts._replace(
            earlier_records=runs.history.steps.shape[1] - plan.counts.records
        )
        trainer = trainer._replace(task=traced._replace(counts=counts))
        key_data, count, origin = _ANY_KEY, len(resume.steps), lambda *_: runs
    options: Any = {"count": count, "until": until, "mesh": mesh, "progress": progress}
    training = launch(trainer, origin, key_data, as_training, **options)
    _counts.warn_if_capped(training.sfo_calls)
    return training


def _ready_to_resume(resume: Any, trainer: Trainer, until: int) -> Training:
    """Returns the runs with room for more records, once checked against the task and optimizer."""
    if not isinstance(resume, Training):
        raise TypeError(
            f"resume must be a Training, not a {type(resume).__name__}. With Orbax, restore into "
            "the result of train(task, optimizer, key=key, num_runs=..., until=0)."
        )
    if np.ndim(resume.steps) != 1:
        raise ValueError("resume has lost its axis of runs. For run i alone, take [i : i + 1].")
    if is_outdated(resume.optimizer_state):
        fresh = jax.vmap(trainer.optimizer.start)(resume.params)
        resume = dataclasses.replace(resume, optimizer_state=migrate(resume.optimizer_state, fresh))
    is_known = not _checks.is_traced(resume.steps, resume.status, resume.history)

    def kinds(tree: PyTree, *leading: int) -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(at): f"{x.dtype}{[*leading, *x.shape]}" for at, x in leaves}

    def start() -> Training:
        run = _loop.start_model(trainer.task, _ANY_KEY, 0, np.zeros(1, np.int32))
        training = as_training(_loop.start_optimizer(trainer, run))
        records = np.zeros(resume.history.steps.shape[1] if is_known else 0, int)
        history = jax.tree.map(lambda x: x[records] if is_known else x, training.history)
        return dataclasses.replace(training, history=history)

    found, wanted = kinds(resume), kinds(jax.eval_shape(start), len(resume.steps))
    for name in wanted | found:
        if found.get(name) != wanted.get(name):
            raise ValueError(
                f"resume{name} is {found.get(name, 'missing')}, where this task and optimizer have "
                f"{wanted.get(name, 'nothing')}. Pass the ones that it was trained with."
            )
    if not is_known:
        return resume
    steps = np.asarray(resume.steps)
    if steps.max() > until:
        raise ValueError(f"resume is at step {steps.max()}, past until = {until}.")
    if (steps < steps.max())[np.asarray(resume.status) != Status.DIVERGED].any():
        raise ValueError("The runs in resume are at different steps. Resume them apart.")
    return dataclasses.replace(resume, history=_extended(resume, trainer.task))


def _extended(resume: Training, task: TracedTask) -> History:
    """Returns the records so far, and room for those to come. The task may have grown."""
    recorded = np.asarray(resume.history.steps).max(axis=0)
    done, every = int(recorded[-1]), task.counts.record_every
    if done == task.counts.steps or (np.asarray(resume.status) == Status.DIVERGED).all():
        return resume.history
    # An evaluation at a pause gives way to the next record, unless the records' spacing changes.
    kept = int((recorded < done).sum())
    kept += done % every == 0 or (recorded[:kept] != every * np.arange(kept)).any()
    index = np.arange(kept + task.counts.records - 1 - done // every)
    return jax.tree.map(lambda x: x[:, np.minimum(index, len(recorded) - 1)], resume.history)
