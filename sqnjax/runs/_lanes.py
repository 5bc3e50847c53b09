"""A trainer's functions for a chunk of runs, each in a lane. Every array has a leading axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import differs_by_lane
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs._trainer import StagedTask, Trainer
from sqnjax.runs._training import Training


def start_models(task: StagedTask, key_data: jax.Array, seeds: jax.Array) -> Training:
    """With no optimizer's state, and nothing recorded yet."""

    def start(seed: jax.Array) -> Training:
        run = task.start(key_data, seed)
        blank = {name: jnp.zeros_like(run.history.steps, float) for name in task.record.result[2]}
        return dataclasses.replace(run, history=run.history._replace(metrics=blank))

    return lax.map(start, seeds)


def start_optimizers(trainer: Trainer, _: None, lanes: tuple[PyTree, list[Any]]) -> PyTree:
    """For each lane's parameters and numbers."""
    return _side_by_side(trainer.fresh_optimizer_state, *lanes)


def record(task: StagedTask, _: None, runs: Training) -> History:
    """Evaluates one lane after another, since a held-out set is far larger than a batch."""

    def recorded(run: Training) -> History:
        blank = run.history._replace(metrics=None)
        now = task.record(dataclasses.replace(run, history=blank))
        is_to_come = jnp.arange(len(blank.steps), dtype=jnp.int32) >= -(
            -run.steps // task.record_every
        )
        return jax.tree.map(lambda new, old: jnp.where(is_to_come, new, old), now, run.history)

    return lax.map(recorded, runs)


def advance(trainer: Trainer, end: jax.Array, lanes: tuple[Training, list[Any]]) -> Training:
    """The runs come with their numbers, and without their history."""
    runs, numbers = lanes
    if len(runs.steps) == 1:
        return _side_by_side(functools.partial(_advance_one, trainer, end), runs, numbers)
    # An optimizer's counters must be one value for all lanes, or a branch on them runs both ways.
    leaves, structure = jax.tree.flatten(runs)
    shared = _shared_counters(trainer, end, runs, numbers)
    leader = jnp.argmax(jnp.where(runs.status == Status.DIVERGED, -1, runs.steps))
    leaves = [x[leader] if is_shared else x for x, is_shared in zip(leaves, shared, strict=True)]

    def advanced(leaves: list[Any], numbers: list[Any]) -> Training:
        return trainer.advance(jax.tree.unflatten(structure, leaves), numbers, end)

    return jax.vmap(advanced, ([None if each else 0 for each in shared], 0))(leaves, numbers)


def without_history(runs: Training) -> Training:
    return dataclasses.replace(runs, history=None)  # type: ignore[arg-type]


def without_optimizer(runs: Training) -> Training:
    return dataclasses.replace(runs, optimizer_state=None)


def _advance_one(trainer: Trainer, end: jax.Array, run: Training, numbers: list[Any]) -> Training:
    return trainer.advance(run, numbers, end)


def _shared_counters(trainer: Trainer, end: jax.Array, runs: Training, numbers: Any) -> list[bool]:
    """For each leaf, whether it is a counter of the optimizer that no seed or setting affects."""

    def from_the_start(run: Training, numbers: list[Any]) -> Training:
        state = trainer.fresh_optimizer_state(run.params, numbers)
        return trainer.advance(dataclasses.replace(run, optimizer_state=state), numbers, end)

    def is_counter(leaf: Any) -> bool:
        return leaf.ndim == 1 and not jnp.issubdtype(leaf.dtype, jnp.inexact)

    nowhere = jax.tree.map(lambda _: False, runs)
    counters = jax.tree.map(is_counter, runs.optimizer_state)
    counters = jax.tree.leaves(dataclasses.replace(nowhere, optimizer_state=counters))
    if not any(counters):
        return counters
    differs = differs_by_lane(from_the_start, runs, numbers)
    return [counter and not varies for counter, varies in zip(counters, differs, strict=True)]


def _side_by_side(function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
    """`vmap`, but a single lane gets the plain products, which are quicker than batched ones."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], lanes)))
