"""The loop's functions for a chunk of runs. Each run is a lane: one index of the leading axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import differs_by_lane
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts, _loop
from sqnjax.runs._loop import Run
from sqnjax.runs._plan import Keys, key_of_run
from sqnjax.runs._trainer import TracedOptimizer, TracedTask, Trainer
from sqnjax.runtime import _unstable
from sqnjax.runtime._traced import traces_in

# For each trace of an optimizer, the numbers that differ from setting to setting.
Numbers = list[list[Any]] | None


class Seeds(NamedTuple):
    """The values that tell one run from another."""

    run: Any
    attempt: Any
    candidate_steps: Any


class Report(NamedTuple):
    """The arrays that Python reads between compiled calls, which later calls leave alone."""

    steps_and_status: Any
    training: Any  # For a study, each lane's sums and counts of `Step.training`.


def start_models(task: TracedTask, key_data: jax.Array, seeds: Seeds, _: None = None) -> Run:
    def start(seed: Seeds) -> Run:
        return _loop.start_model(task, key_of_run(key_data, seed.run), *seed[1:])

    return lax.map(start, seeds)


def start_optimizers(trainer: Trainer, numbers: Numbers, runs: Run) -> Run:
    return _side_by_side(lambda x, run: _loop.start_optimizer(_at(trainer, x), run), numbers, runs)


def record(task: TracedTask, runs: Run, history: History) -> tuple[History, jax.Array]:
    """Returns the history with one more record, and that record's index."""
    recorded = _side_by_side(functools.partial(_loop.record, task), runs._replace(history=history))
    assert recorded.history is not None
    return recorded.history, recorded.last_record


def advance(
    trainer: Trainer, platform: str | None, end: jax.Array, numbers: Numbers, runs: Run
) -> tuple[Run, Report]:
    """Takes every lane to step `end`. `platform` is `None` if it is not known yet."""
    training = jnp.zeros((len(runs.attempt), 2, 2)) if trainer.by_lane else None
    runs = runs._replace(point=runs.point._replace(training=training))
    # An optimizer's counters must be one value for all lanes, or a branch on them runs both ways.
    leaves, structure = jax.tree.flatten(runs)
    is_shared = _shared_counters(trainer, numbers, runs)
    leader = jnp.argmax(jnp.where(runs.point.status == Status.DIVERGED, -1, runs.point.steps))
    shared = [x[leader] if each else None for x, each in zip(leaves, is_shared, strict=True)]

    def advanced(in_blocks: bool) -> Run:
        def one(numbers: Numbers, own: list[Any]) -> Run:
            merged = [x if y is None else y for x, y in zip(own, shared, strict=True)]
            run = jax.tree.unflatten(structure, merged)
            return _loop.advance(_at(trainer, numbers), run, end, in_blocks=in_blocks)

        return _side_by_side(one, numbers, leaves)

    # A block takes steps that it then drops, and a callback would see those.
    if platform == "cpu" or any(_unstable.calls_the_host(x.code.trace) for x in traces_in(trainer)):
        runs = advanced(False)
    elif platform is None:
        runs = lax.platform_dependent(cpu=lambda: advanced(False), default=lambda: advanced(True))
    else:
        runs = advanced(True)
    report = Report(jnp.stack([runs.point.steps, runs.point.status], axis=1), runs.point.training)
    return runs._replace(point=runs.point._replace(training=None)), report


def select(task: TracedTask, runs: Run, _: None = None) -> tuple[_loop.Position, jax.Array]:
    """Returns each run at its candidate with the least estimate of ‖∇f‖², and that estimate."""

    def best(run: Run) -> tuple[_loop.Position, jax.Array]:
        point, candidates, score = run.point, run.candidates, task.score
        assert score is not None
        if candidates is None:
            candidates = jax.tree.map(lambda leaf: leaf[None], point.evaluated)
        key = Keys.of_run(run.key_data).validation
        scores = lax.map(lambda params: score(params, key), candidates)
        params = jax.tree.map(lambda stack: stack[scores.argmin()], candidates)
        calls = _counts.add(point.sfo_calls, task.counts.samples * len(scores))
        least = jnp.where(point.status == Status.DIVERGED, jnp.inf, scores.min())
        return point._replace(params=params, sfo_calls=calls, output=None), least

    return _side_by_side(best, runs)


def without_optimizer(runs: Run) -> Run:
    """Returns the runs without their optimizer's state, so that all can share one program."""
    point = runs.point._replace(params=runs.point.evaluated, diagnostics=[], output=None)
    states = runs.states._replace(optimizer=None)
    return runs._replace(point=point, states=states, history=None)


def _at(trainer: Trainer, numbers: Numbers) -> Trainer:
    if numbers is None:
        return trainer
    pairs = zip(traces_in(trainer.optimizer), numbers, strict=True)
    parts = (dataclasses.replace(traced, varying=own) for traced, own in pairs)
    return trainer._replace(optimizer=TracedOptimizer(*parts))


def _shared_counters(trainer: Trainer, numbers: Numbers, runs: Run) -> list[bool]:
    """Returns for each leaf whether it is an optimizer's counter that is equal in all lanes."""

    def from_the_start(numbers: Numbers, run: Run) -> Run:
        own = _at(trainer, numbers)
        run, keys = _loop.start_optimizer(own, run), Keys.of_run(run.key_data)

        def step(count: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            return own.step(own.task.randomness(keys, count), count, *carry)[:2]

        states = lax.fori_loop(jnp.int32(0), jnp.int32(2), step, (run.point.params, run.states))[1]
        return run._replace(states=states)

    def is_counter(leaf: Any) -> bool:
        return leaf.ndim == 1 and len(leaf) > 1 and not jnp.issubdtype(leaf.dtype, jnp.inexact)

    nowhere = jax.tree.map(lambda _: False, runs)
    states = nowhere.states._replace(optimizer=jax.tree.map(is_counter, runs.states.optimizer))
    if not any(counters := jax.tree.leaves(nowhere._replace(states=states))):
        return counters
    differs = differs_by_lane(from_the_start, numbers, runs)
    return [counter and not varies for counter, varies in zip(counters, differs, strict=True)]


def _side_by_side(function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
    """Returns `vmap(function)(*lanes)`. A single lane is not batched, which is quicker."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], lanes)))
