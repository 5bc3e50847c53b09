"""`train`: many runs of a task, which can be paused and resumed."""

import dataclasses
import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh, NamedSharding

from sqnjax.core import _checks
from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.display import _progress_bar
from sqnjax.runs import _counts, _lanes
from sqnjax.runs._chunks import ChunkPrograms, on_mesh
from sqnjax.runs._extras import require_optimizer
from sqnjax.runs._families import Family
from sqnjax.runs._spreading import plan_layout
from sqnjax.runs._task import Task
from sqnjax.runs._trainer import StagedTask, Trainer
from sqnjax.runs._training import Training, from_host, to_host
from sqnjax.runtime import _devices, _processes, _programs, _threads, _unstable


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
    staged, mesh = StagedTask.of(task), _devices.flat_mesh(mesh)
    until = task.steps if until is None else _checks.whole("until", until, least=0)
    if until > task.steps:
        raise ValueError(f"until is {until}, past the task's {task.steps} steps. Raise task.steps.")
    trainer = Trainer.of(task, staged, Family(optimizer))
    origin: Any
    if resume is None:
        origin = jax.random.key_data(_checks.key_for_lanes(key))
        count = _checks.whole("num_runs", 1 if num_runs is None else num_runs)
    else:
        if key is not None or num_runs is not None:
            raise ValueError("resume holds its own keys and runs. Leave out key and num_runs.")
        origin, count = resume, _count_matching(resume, trainer.shapes, until)

    if _unstable.is_tracing() or _processes.are_spanned_by(mesh):
        plan_layout(count, trainer.footprint, 1, uneven=False)  # refuses what cannot fit
        return _programs.call(_train_compiled, trainer, origin, count, np.int32(until), mesh)
    with _progress_bar.progress_bar("Training", progress) as bar_id:
        training = _train_from_python(trainer, origin, count, until, mesh, bar_id)
    _counts.warn_if_capped(training.sfo_calls)
    return training


def _count_matching(resume: Any, one_run: Training, until: int) -> int:
    """The runs in `resume`, which must be of this task and this optimizer."""
    if not isinstance(resume, Training):
        raise TypeError(
            f"resume must be a Training, not a {type(resume).__name__}. With Orbax, restore into "
            "the result of train(task, optimizer, key=key, num_runs=..., until=0)."
        )
    if np.ndim(resume.steps) != 1:
        raise ValueError("resume has lost its axis of runs. For run i alone, take [i : i + 1].")
    count = len(resume.steps)

    def kinds(tree: PyTree, *leading: int) -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(tree)
        return {jax.tree_util.keystr(at): f"{x.dtype}{[*leading, *x.shape]}" for at, x in leaves}

    found, wanted = kinds(resume), kinds(one_run, count)
    for name in wanted | found:
        if found.get(name) != wanted.get(name):
            raise ValueError(
                f"resume{name} is {found.get(name, 'missing')}, where this task and optimizer have "
                f"{wanted.get(name, 'nothing')}. Pass the ones that it was trained with."
            )
    if not _checks.is_traced(resume.steps, resume.status):
        steps = np.asarray(resume.steps)
        if steps.max() > until:
            raise ValueError(f"resume is at step {steps.max()}, past until = {until}.")
        if (steps < steps.max())[np.asarray(resume.status) != Status.DIVERGED].any():
            raise ValueError("The runs in resume are at different steps. Resume them apart.")
    return count


def _train_from_python(
    trainer: Trainer, origin: Any, count: int, until: int, mesh: Mesh | None, bar_id: Any
) -> Training:
    """Chunk by chunk. `origin` is a key's data, or a `Training`."""
    parts = mesh.size if mesh else min(_threads.count_threads(), count)
    width = plan_layout(count, trainer.footprint, parts, uneven=False).lanes * (
        parts if mesh else 1
    )
    programs, chunks, stop = (
        ChunkPrograms(trainer, [], width, mesh),
        -(-count // width),
        threading.Event(),
    )
    given = to_host(origin)

    def train_chunk(index: int) -> list[np.ndarray]:
        lanes = np.minimum(index * width + np.arange(width), count - 1)  # spare ones repeat a run
        if isinstance(origin, Training):
            runs = from_host([leaf[lanes] for leaf in given], programs.shapes)
        else:
            runs = programs.start(given[0], lanes, [])
        done = 0
        for runs, steps, _ in programs.strides(runs, [], until, stop):  # noqa: B007, B020
            if bar_id is not None:
                _progress_bar.advance(bar_id, (steps - done) / until / chunks)
            done = steps
        return to_host(runs)

    threads = 1 if mesh else _threads.count_fitting(programs.working_bytes())
    try:
        with _threads.single_threaded_blas():
            found = _threads.map_in_threads(
                train_chunk, chunks, threads=threads, caller_helps=False
            )
    finally:
        stop.set()
    leaves = [np.concatenate(each)[:count] for each in zip(*found, strict=True)]
    return jax.device_put(from_host(leaves, programs.shapes))


def _train_compiled(
    trainer: Trainer, origin: Any, count: int, until: jax.Array, mesh: Mesh | None
) -> Training:
    """All runs as one chunk, in one program."""
    parts = mesh.size if mesh else 1
    lanes = np.minimum(np.arange(-(-count // parts) * parts, dtype=np.int32), count - 1)
    if isinstance(origin, Training):
        runs = jax.tree.map(lambda leaf: leaf[lanes], origin)
    else:
        runs = on_mesh(_started, mesh, trainer, origin, jnp.asarray(lanes))
    runs = on_mesh(_continued, mesh, trainer, until, runs)
    if mesh:
        runs = lax.with_sharding_constraint(runs, NamedSharding(mesh, _devices.SHARED))
    return jax.tree.map(lambda leaf: leaf[:count], runs)


def _started(trainer: Trainer, key_data: jax.Array, seeds: jax.Array) -> Training:
    runs = _lanes.start_models(trainer.task, key_data, seeds)
    state = _lanes.start_optimizers(trainer, None, (runs.params, []))
    history = _lanes.record(trainer.task, None, runs)
    return dataclasses.replace(runs, optimizer_state=state, history=history)


def _continued(trainer: Trainer, until: jax.Array, runs: Training) -> Training:
    def to_next_record(runs: Training) -> Training:
        steps, every = runs.steps.max(), trainer.task.record_every
        end = steps + jnp.minimum(every - steps % every, until - steps)
        moved = _lanes.advance(trainer, end, (_lanes.without_history(runs), []))
        with_history = functools.partial(dataclasses.replace, moved)
        to_record = _lanes.without_optimizer(with_history(history=runs.history))
        return with_history(history=_lanes.record(trainer.task, None, to_record))

    def going(runs: Training) -> jax.Array:
        return jnp.any(runs.status != Status.DIVERGED) & (runs.steps.max() < until)

    return lax.while_loop(going, to_next_record, runs)
