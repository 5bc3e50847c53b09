"""Drives a chunk of runs from Python in brief strides, between which it can be timed or left."""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _lanes
from sqnjax.runs._spreading import require_memory
from sqnjax.runs._trainer import Trainer
from sqnjax.runs._training import Training
from sqnjax.runtime import _devices, _programs, _threads

_STRIDE_SECONDS = (
    0.25  # Ctrl-C is heard this soon, and leaving the program costs a thousandth of it
)
_STRIDE_GROWTH = 8  # at most, since a short stride's time says little about a long one's


class Stride(NamedTuple):
    runs: Training
    steps: int  # of the runs that have not diverged
    seconds: float  # of this stride's steps, without evaluation


class ChunkPrograms:
    """A trainer, compiled for `width` lanes. Any thread can use it."""

    def __init__(self, trainer: Trainer, numbers: list[Any], width: int, mesh: Mesh | None) -> None:
        """`numbers` are those of one lane. The programs compile in the background."""
        self.width, self._mesh, self._stride = width, mesh, 1
        self.trainer = trainer = self._placed(trainer, _devices.SHARED)
        runs, seeds, numbers = self._for_lanes((trainer.shapes, np.int32(0), numbers))
        self.shapes: Training = runs
        calls = {
            _lanes.start_models: (trainer.task, np.zeros(2, np.uint32), seeds),
            _lanes.record: (trainer.task, None, _lanes.without_optimizer(runs)),
            _lanes.start_optimizers: (trainer, None, (runs.params, numbers)),
            _lanes.advance: (trainer, np.int32(0), (_lanes.without_history(runs), numbers)),
        }
        pool = ThreadPoolExecutor(_devices.count_cores())
        self._programs: dict[Any, Future[_programs.Compiled]] = {
            function: pool.submit(
                _programs.lower_now(
                    on_mesh, function, mesh, *arguments, quick=function is not _lanes.advance
                )
            )
            for function, arguments in calls.items()
        }
        pool.shutdown(wait=False)

    def working_bytes(self) -> int:
        """Waits for the programs, and refuses them if they cannot fit."""
        programs = [_threads.result_of(each) for each in self._programs.values()]
        needed = max(each.working_bytes for each in programs)
        require_memory(needed)
        return needed + 2 * self.trainer.footprint.result * self.width

    def start(self, key_data: np.ndarray, seeds: np.ndarray, numbers: list[Any]) -> Training:
        runs = self._call(_lanes.start_models, self.trainer.task, key_data, seeds.astype(np.int32))
        state = self._call(_lanes.start_optimizers, self.trainer, None, (runs.params, numbers))
        return self._recorded(dataclasses.replace(runs, optimizer_state=state))

    def strides(
        self, runs: Training, numbers: list[Any], until: int, stop: threading.Event
    ) -> Iterator[Stride]:
        """Goes on to step `until`, unless `stop` is set first. It records on the way."""
        steps, every = int(np.asarray(runs.steps).max()), self.trainer.task.record_every
        numbers = self._placed(numbers, _devices.SPLIT)
        while steps < until and not stop.is_set():
            target = min((steps // every + 1) * every, until)
            end, began = min(steps + self._stride, target), time.perf_counter()
            lanes = _lanes.without_history(runs), numbers
            moved = self._call(_lanes.advance, self.trainer, np.int32(end), lanes)
            all_diverged = (np.asarray(moved.status) == Status.DIVERGED).all()
            seconds = time.perf_counter() - began
            affordable = (end - steps) * _STRIDE_SECONDS / max(seconds, 1e-6)
            self._stride = int(np.clip(affordable, 1, min(_STRIDE_GROWTH * self._stride, every)))
            runs = dataclasses.replace(moved, history=runs.history)
            steps = until if all_diverged else end
            if all_diverged or steps == target:
                runs = self._recorded(runs)
            yield Stride(runs, steps, seconds)

    def _recorded(self, runs: Training) -> Training:
        history = self._call(_lanes.record, self.trainer.task, None, _lanes.without_optimizer(runs))
        return dataclasses.replace(runs, history=jax.block_until_ready(history))

    def _call(self, function: Callable[..., Any], code: Any, shared: Any, lanes: PyTree) -> Any:
        lanes = self._placed(lanes, _devices.SPLIT) if self._mesh else lanes
        return self._programs[function].result()(code, shared, lanes)

    def _placed(self, tree: PyTree, spec: Any) -> PyTree:
        where = self._mesh and NamedSharding(self._mesh, spec)
        return jax.device_put(tree, where)

    def _for_lanes(self, tree: PyTree) -> PyTree:
        where = self._mesh and NamedSharding(self._mesh, _devices.SPLIT)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self.width, *x.shape), x.dtype, sharding=where), tree
        )


def on_mesh(
    function: Callable[..., Any], mesh: Mesh | None, code: Any, shared: Any, lanes: PyTree
) -> PyTree:
    """`function(code, shared, lanes)`. Each device of a mesh takes its part of the lanes."""
    specs = _devices.SHARED, _devices.SHARED, _devices.SPLIT
    on_each = _devices.on_each(
        mesh, lambda each: function(*each), result=_devices.SPLIT, argument=specs
    )
    return on_each((code, shared, lanes))


def stacked(numbers: list[list[np.ndarray]]) -> list[np.ndarray]:
    """From the numbers of each lane."""
    return [np.stack(each) for each in zip(*numbers, strict=True)]
