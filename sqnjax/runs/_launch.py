"""Takes many runs to their end: chunk by chunk from Python, or under `jit` as one program."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree
from sqnjax.display._progress_bar import advance, progress_bar
from sqnjax.runs import _lanes, _loop, _spreading
from sqnjax.runs._driver import Driver, on_each_device
from sqnjax.runs._lanes import Seeds
from sqnjax.runs._loop import Run
from sqnjax.runs._trainer import Trainer
from sqnjax.runs._training import from_host, to_host, with_last_record_repeated
from sqnjax.runtime import _devices, _processes, _programs, _threads, _unstable
from sqnjax.runtime._placement import Placement

# Returns the runs' seeds or their resumed states, given the key's data.
Origin = Callable[[Trainer, Any], Seeds | Run]
Outcome = tuple[Run, Any]  # These are the runs, and their scores if candidates were compared.

# For work this brief, the calling thread may help, although it then ignores Ctrl-C.
_BRIEF_SECONDS = 0.05


def launch(
    trainer: Trainer,
    origin: Origin,
    key_data: Any,
    finish: Callable[[Run, Any], PyTree],
    *,
    count: int,
    until: int,
    mesh: Mesh | None,
    progress: bool,
    uneven: bool = False,
    max_threads: float = math.inf,
) -> PyTree:
    """Runs to step `until`, and returns `finish(runs, scores)`, whose arrays may be NumPy's."""
    flat = _devices.flat_mesh(mesh)
    if _programs.is_jit_disabled():
        begun = origin(trainer, key_data)
        return finish(*_in_order(_own_chunks(None, trainer, key_data, begun, until, 1), begun))
    if _unstable.is_tracing() or _processes.are_spanned_by(flat):
        _spreading.require_room(trainer, count)
        most = _spreading.most_lanes(trainer, uneven=uneven, is_checked=False)
        lanes = _spreading.even_lanes(count, mesh.size if mesh else 1, most)
        trainer, key_data = _devices.replicated((trainer, key_data))
        begun = _devices.replicated(origin(trainer, key_data))
        parts = _programs.call(
            _in_one_program, mesh, trainer, key_data, begun, np.int32(until), lanes
        )
        if not _checks.is_traced(parts):
            # Otherwise a device that reached the exchange early would time out.
            jax.block_until_ready(parts)
        return _programs.call(_finished, finish, parts, begun, mesh)

    advice = "Lower num_runs or batch_size, or raise record_every."
    with Placement.chosen(mesh, trainer) as placement, _devices.as_memory_error(advice):
        _spreading.require_room(trainer, count)
        trainer, key_data = placement.shared(trainer), np.asarray(key_data)
        threads = _spreading.count_threads(trainer, count) if placement.takes_threads else 1
        threads = int(min(threads, max_threads))
        most = _spreading.most_lanes(trainer, uneven=uneven)
        lanes = _spreading.even_lanes(count, threads * placement.size, most)
        begun = origin(trainer, key_data)
        driver = Driver.that_fits(trainer, lanes, placement)
        with progress_bar("Running", progress) as bar_id:
            found = finish(*_chunk_by_chunk(driver, key_data, begun, until, threads, bar_id))
        # Results that outgrow one device stay in main memory, as NumPy's arrays.
        fits = placement.platform == "cpu" or _trees.nbytes(found) < placement.free_bytes()
        return jax.block_until_ready(jax.device_put(found)) if fits else found


def _chunk_by_chunk(
    driver: Driver, key_data: np.ndarray, begun: Seeds | Run, until: int, threads: int, bar_id: Any
) -> Outcome:
    given, count, stop = to_host(begun), len(begun.attempt), threading.Event()
    # Runs of like length share a chunk, so that few lanes idle, and the longest start first.
    order = np.argsort(-np.asarray(begun.candidate_steps).max(axis=1), kind="stable")
    chunks, found, lock = math.ceil(count / driver.width), list[Any](), threading.Lock()

    def run_chunk(index: int) -> None:
        rows = order[np.minimum(index * driver.width + np.arange(driver.width), count - 1)]
        own = from_host([leaf[rows] for leaf in given], begun)
        runs = driver.start(key_data, own) if isinstance(own, Seeds) else driver.placed(own)
        done = 0
        for runs, steps, *_ in driver.strides(runs, until, stop):  # noqa: B007, B020
            if bar_id is not None:
                advance(bar_id, (steps - done) / until / chunks)
            done = steps
        leaves = to_host(outcome := _outcome(driver.trainer, runs, driver.selected))
        with lock:
            if not found:
                whole = [np.empty((count, *each.shape[1:]), each.dtype) for each in leaves]
                found.extend([whole, jax.tree.map(_programs.shape_of, outcome)])
        for stack, leaf in zip(found[0], leaves, strict=True):
            stack[rows] = leaf

    threads = min(threads, _threads.count_fitting(driver.needed_bytes)) if threads > 1 else 1
    is_brief = driver.expected_seconds(until) < _BRIEF_SECONDS
    try:
        if threads > 1:
            with _threads.single_threaded_blas():
                _threads.map_in_threads(run_chunk, chunks, threads=threads, caller_helps=is_brief)
        else:
            for index in range(chunks):
                run_chunk(index)
    finally:
        stop.set()
    runs, scores = from_host(*found)
    return with_last_record_repeated(runs), scores


def _outcome(trainer: Trainer, runs: Run, select: Callable[[Run], Any]) -> Outcome:
    point, scores = select(runs) if trainer.task.score is not None else (runs.point, None)
    states: Any = runs.states if trainer.keeps_states else None
    return runs._replace(point=point, states=states, candidates=None), scores


def _in_one_program(mesh: Mesh | None, *arguments: Any) -> Outcome:
    return on_each_device(_own_chunks, mesh, (mesh, *arguments))


def _own_chunks(
    mesh: Mesh | None, trainer: Trainer, key_data: Any, begun: Seeds | Run, until: Any, lanes: int
) -> Outcome:
    """Returns the outcome of one device's chunks, with axes for the device, chunk and lane."""
    count, devices = len(begun.attempt), mesh.size if mesh else 1
    slots = np.arange(math.ceil(count / devices / lanes) * devices * lanes, dtype=np.int32)
    rows = _longest_first(begun)[np.minimum(slots, count - 1)].reshape(-1, devices, lanes)
    platform = "cpu" if _programs.is_jit_disabled() else None

    def run_chunk(rows: jax.Array) -> Outcome:
        runs: Any = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], begun)
        if isinstance(runs, Seeds):
            runs = _lanes.start_models(trainer.task, key_data, runs)
            runs = _lanes.start_optimizers(trainer, None, runs)
            if runs.history is not None:
                runs = runs._replace(history=_lanes.record(trainer.task, runs, runs.history)[0])
        else:
            runs = _loop.with_output(trainer, runs)
        runs, _ = _lanes.advance(trainer, platform, jnp.int32(until), None, runs)
        return _outcome(trainer, runs, functools.partial(_lanes.select, trainer.task))

    own = rows[:, lax.axis_index(mesh.axis_names) if mesh else 0]
    return jax.tree.map(lambda leaf: leaf[None], lax.map(run_chunk, own))


def _finished(finish: Any, parts: Outcome, begun: Seeds | Run, mesh: Mesh | None) -> PyTree:
    if mesh is not None:
        gather = functools.partial(lax.all_gather, axis_name=mesh.axis_names, tiled=True)
        specs: Any = {"in_specs": PartitionSpec(mesh.axis_names), "out_specs": _devices.SHARED}
        parts = jax.shard_map(gather, mesh=mesh, check_vma=False, **specs)(parts)
    return finish(*_in_order(parts, begun))


def _in_order(parts: Outcome, begun: Seeds | Run) -> Outcome:
    places = jnp.argsort(_longest_first(begun))

    def in_order(leaf: jax.Array) -> jax.Array:
        return leaf.swapaxes(0, 1).reshape(math.prod(leaf.shape[:3]), *leaf.shape[3:])[places]

    runs, scores = jax.tree.map(in_order, parts)
    return with_last_record_repeated(runs), scores


def _longest_first(begun: Seeds | Run) -> jax.Array:
    return jnp.argsort(-jnp.max(begun.candidate_steps, axis=1))
