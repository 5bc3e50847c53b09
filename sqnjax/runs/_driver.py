"""Runs a chunk of runs from Python in *strides*: brief calls, between which it can pause."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec, Sharding

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.runs import _lanes, _loop, _spreading
from sqnjax.runs._lanes import Numbers, Seeds
from sqnjax.runs._loop import RUNNING, Run
from sqnjax.runs._trainer import Trainer
from sqnjax.runtime import _devices, _programs, _threads
from sqnjax.runtime._placement import Placement
from sqnjax.runtime._traced import traces_in

_STRIDE_SECONDS = 0.25  # Ctrl-C takes effect this soon, and a pause costs a thousandth of it.
# A stride grows by at most this factor, since a short one's time says little about a long one's.
_STRIDE_GROWTH = 8
_USABLE_SHARE = 0.9  # Only this share of the free memory is used, since it is never in one piece.
# Only a dense curvature model has a state this many times the size of the parameters.
_DENSE_STATE = 100
_KEY_DATA = np.zeros(2, np.uint32)


class Stride(NamedTuple):
    runs: Run  # The next stride overwrites these arrays.
    steps: int  # The steps done so far, or all that were asked for once every run has stopped.
    seconds: float  # The time of this stride's steps.
    training: Any  # The same as `Report.training`.


@dataclasses.dataclass
class _Programs:
    """The compiled programs of a chunk, and how quickly they have been seen to run."""

    shapes: Run
    compiled: dict[Callable[..., Any], Future[_programs.Compiled]]
    stride: int = 1
    step_seconds: float = np.inf


class Driver:
    """A trainer, compiled for chunks of so many lanes on each device. Any thread can use it.

    A `Training` is evaluated by a program of its own, which all optimizers share and which is off
    the clock. Other runs are evaluated inside the loop, where a record costs less.
    """

    def __init__(self, trainer: Trainer, lanes: int, placement: Placement):
        """Starts to compile the programs in the background."""
        self.lanes, self.width, self._placement = lanes, lanes * placement.size, placement
        self.trainer, self._split = placement.shared(trainer), placement.sharding(_devices.SPLIT)
        where = placement.mesh, self._split, placement.platform
        self._programs = _programs.remembered(_compile, self.trainer, self.width, *where)
        self.shapes = self._programs.shapes

    @classmethod
    def that_fits(cls, trainer: Trainer, lanes: int, placement: Placement) -> "Driver":
        """Returns a driver with this many lanes, or with as many as the memory allows."""
        while (fitting := (driver := cls(trainer, lanes, placement)).fitting()) < lanes:
            lanes = fitting
        return driver

    @functools.cached_property
    def needed_bytes(self) -> float:
        """The memory that each device needs for a chunk, beside the data. It waits to compile."""
        programs = map(_threads.result_of, self._programs.compiled.values())
        held = _trees.nbytes(self.shapes) / self._placement.size
        return held + max(each.working_bytes for each in programs)

    def fitting(self) -> int:
        """Returns the lanes if they fit, or else fewer to try. If one does not fit, it raises."""
        needed, free = self.needed_bytes, self._placement.free_bytes()
        if self.lanes == 1:
            _spreading.require_room_for_one(needed, free)
        return int(np.clip(self.lanes * _USABLE_SHARE * free / needed, 1, self.lanes))

    def expected_seconds(self, steps: int) -> float:
        return self._programs.step_seconds * max(steps, 1)

    def start(self, key_data: np.ndarray, seeds: Seeds, numbers: Numbers = None) -> Run:
        runs = self._call(_lanes.start_models, (self.trainer.task, key_data), seeds, None)
        return self.recorded(self._call(_lanes.start_optimizers, (self.trainer,), numbers, runs))

    def strides(
        self, runs: Run, until: int, stop: threading.Event, numbers: Numbers = None
    ) -> Iterator[Stride]:
        """Yields strides up to step `until`, or until `stop` is set. It records on the way."""
        task, pace, is_apart = self.trainer.task, self._programs, self.trainer.keeps_states
        is_plain = is_apart and self._placement.platform == "cpu"
        unit, every = 1 if is_plain else _loop.steps_in_a_block(task), task.counts.record_every
        steps = int(np.max(np.array(runs.point.steps)))
        if self.trainer.by_lane and math.isinf(pace.step_seconds):
            # A program's first call loads its kernels, which a study must not time.
            shared, bare = (self.trainer, np.int32(0)), runs._replace(history=None)
            loaded = jax.block_until_ready(self._call(_lanes.advance, shared, numbers, bare)[0])
            runs = loaded._replace(history=runs.history)
        while steps < until and not stop.is_set():
            target = min((steps // every + 1) * every, until) if is_apart else until
            end, began = min(steps + -(-pace.stride // unit) * unit, target), time.perf_counter()
            history, shared = runs.history, (self.trainer, np.int32(end))
            runs = runs._replace(history=None) if is_apart else runs
            runs, report = self._call(_lanes.advance, shared, numbers, runs)
            # While NumPy waits for an array, it notices neither Ctrl-C nor a failure.
            counts, status = np.asarray(jax.block_until_ready(report).steps_and_status).T
            seconds = time.perf_counter() - began
            if (done := int(counts.max()) - steps) > 0:
                pace.step_seconds = seconds / done
                most = min(_STRIDE_GROWTH * max(pace.stride, done), task.counts.steps)
                pace.stride = int(np.clip(_STRIDE_SECONDS / pace.step_seconds, 1, most))
            steps = end if (status == RUNNING).any() else until
            if is_apart:
                runs = runs._replace(history=history)
                runs = self.recorded(runs) if steps >= target else runs
            yield Stride(runs, steps, seconds, report.training)

    def recorded(self, runs: Run) -> Run:
        if runs.history is None:
            return runs
        bare = _lanes.without_optimizer(runs)
        history, last = self._call(_lanes.record, (self.trainer.task,), bare, runs.history)
        if self.trainer.keeps_states:
            # Otherwise the next stride's seconds would include this evaluation.
            jax.block_until_ready(history)
        return runs._replace(history=history, last_record=last)

    def selected(self, runs: Run) -> tuple[_loop.Position, jax.Array]:
        return self._call(_lanes.select, (self.trainer.task,), runs, None)

    def placed(self, runs: Run) -> Run:
        """Returns a copy on the devices, which a stride is free to overwrite."""
        runs = _loop.with_output(self.trainer, runs)
        return jax.tree.map(lambda x: jax.device_put(x, self._split).copy(), runs)

    def _call(self, function: Any, shared: Any, lanes: PyTree, overwritten: PyTree) -> Any:
        return _threads.result_of(self._programs.compiled[function])(shared, lanes, overwritten)


def _compile(
    trainer: Trainer, width: int, mesh: Mesh | None, split: Sharding, platform: str
) -> _Programs:
    def for_lanes(tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype, sharding=split), tree
        )

    task, count = trainer.task, np.int32(0)
    seed = Seeds(count, count, np.zeros(task.counts.candidates, np.int32))
    model = jax.eval_shape(lambda: _loop.start_model(task, _KEY_DATA, *seed[1:]))
    runs = for_lanes(jax.eval_shape(lambda run: _loop.start_optimizer(trainer, run), model))
    numbers = (
        for_lanes([each.varying for each in traces_in(trainer.optimizer)])
        if trainer.by_lane
        else None
    )
    moving = runs._replace(history=None) if trainer.keeps_states else runs
    calls: dict[Any, Any] = {
        _lanes.advance: ((trainer, platform, count), numbers, moving),
        _lanes.start_models: ((task, _KEY_DATA), for_lanes(seed), None),
        _lanes.start_optimizers: ((trainer,), numbers, for_lanes(model)),
    }
    if task.measure is not None:
        calls[_lanes.record] = (task,), _lanes.without_optimizer(runs), runs.history
    if task.score is not None:
        calls[_lanes.select] = (task,), runs, None
    # Where the time goes into products of matrices, a quick compilation loses nothing.
    is_dense = _spreading.state_bytes(trainer) >= _DENSE_STATE * _trees.nbytes(model.point.params)
    compiled = {
        each: _programs.remembered(
            _started, each, each is not _lanes.advance or is_dense, split, mesh, *calls[each]
        )
        for each in calls
    }
    return _Programs(runs, compiled)


def _started(function: Any, quick: bool, _: Sharding, mesh: Mesh | None, *arguments: Any) -> Any:
    @functools.wraps(function)
    def on_each(shared: Any, *lanes: PyTree) -> PyTree:
        return on_each_device(function, mesh, shared, lanes)

    return _programs.compile_later(on_each, *arguments, quick=quick)


def on_each_device(function: Any, mesh: Mesh | None, shared: Any, lanes: Any = ()) -> PyTree:
    """Returns `function(*shared, *lanes)`. Each device of a mesh takes its part of the lanes."""
    if mesh is None:
        return function(*shared, *lanes)
    (static, numbers), split = _programs.split(shared), PartitionSpec(mesh.axis_names)
    specs: Any = {"in_specs": (_devices.SHARED, split), "out_specs": split, "check_vma": False}
    on_each = jax.shard_map(lambda x, own: function(*static.joined(x), *own), mesh=mesh, **specs)
    return on_each(numbers, lanes)
