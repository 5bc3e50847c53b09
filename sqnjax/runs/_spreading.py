"""Decides how many runs go side by side as the lanes of one chunk, and on how many threads."""

import math

import jax

from sqnjax.core import _trees
from sqnjax.runs._trainer import Trainer
from sqnjax.runtime import _devices, _programs, _threads, _unstable
from sqnjax.runtime._traced import traces_in

# With a larger state, one run keeps a core busy and fills its cache.
_CPU_LARGEST_SHARED_STATE = 2**15
_CPU_CHUNK_BYTES = 2**19  # This much stays in a core's cache.
_MOST_BYTES = 2**40  # We assume this of a device whose memory is not known.
# This is some milliseconds of work, and handing work to threads takes about one.
_LEAST_THREADED_WORK = 2**25
_LEAST_WORK_OF_A_STEP = 2**8
# A run's counters take this much, and so does each record beside its metrics.
_COUNTERS_BYTES, _RECORD_BYTES = 48, 12


def most_lanes(trainer: Trainer, *, uneven: bool = False, is_checked: bool = True) -> int:
    """Returns how many runs should go side by side on the default device.

    Runs of `uneven` length get fewer, so that few lanes idle. On an accelerator the answer is
    generous if the compiled program's memory `is_checked` afterwards, and cautious if not.
    """
    if _programs.is_jit_disabled():
        return 1  # A debugger should see the numbers of one run.
    task, state = trainer.task, state_bytes(trainer)
    batch = list(filter(_programs.is_array, jax.tree.leaves(task.draw.result[0])))
    lane = state + 2 * _trees.nbytes(task.start.result[0]) + _trees.nbytes(batch)
    arrays = task.gradient.code.array_sizes
    if _devices.platform() != "cpu":
        lane = lane + max(arrays) if is_checked else 4 * lane + sum(arrays)
        return max(int(min(_devices.free_bytes(), _MOST_BYTES) // lane), 1)
    if state > _CPU_LARGEST_SHARED_STATE:
        return 1
    return max(_CPU_CHUNK_BYTES // (4 if uneven else 1) // max(lane, *arrays, 1), 1)


def even_lanes(count: int, parts: int, most: int) -> int:
    """Returns the lanes that split each part's runs evenly among the fewest chunks."""
    per_part = math.ceil(count / parts)
    return math.ceil(per_part / math.ceil(per_part / most))


def count_threads(trainer: Trainer, count: int) -> int:
    """Returns how many threads are worth starting for so many runs."""
    steps, threads = trainer.task.counts.steps * count, min(_threads.count_threads(), count)
    if threads == 1 or steps * _LEAST_WORK_OF_A_STEP > _LEAST_THREADED_WORK:
        return threads
    task = trainer.task
    parts = traces_in((task.draw, task.gradient, trainer.optimizer.update))
    work = sum(_unstable.work(each.code.trace) for each in parts)
    return threads if steps * work >= _LEAST_THREADED_WORK else 1


def state_bytes(trainer: Trainer) -> int:
    return _trees.nbytes((trainer.task.start.result[1], trainer.optimizer.start.result))


def require_room(trainer: Trainer, count: int = 1) -> None:
    """Raises a `MemoryError` before anything compiles, if the runs plainly cannot fit."""
    task, state = trainer.task, state_bytes(trainer)
    result = _trees.nbytes(task.start.result[0]) + _COUNTERS_BYTES
    if task.measure is not None:
        record = _trees.nbytes(jax.eval_shape(lambda x: x, task.measure.result)) + _RECORD_BYTES
        result += record * task.counts.records
    require_room_for_one(result + state, _devices.memory_bytes())
    needed = 2 * count * (result + state * trainer.keeps_states)  # The results are copied once.
    if count > 1 and needed > (memory := max(_devices.memory_bytes(), _devices.host_bytes())):
        raise MemoryError(
            f"These runs need about {_gib(needed)} GiB for their results, out of {_gib(memory)}. "
            "Lower num_runs, or raise record_every."
        )


def require_room_for_one(needed: float, free: float) -> None:
    if needed > free:
        raise MemoryError(
            f"One run would need about {_gib(needed)} GiB, and the device has {_gib(free)}. Lower "
            "batch_size, raise record_every, or use a smaller model or a limited-memory optimizer."
        )


def _gib(size: float) -> str:
    return f"{min(size, 10**30) / 2**30:,.1f}"  # A larger integer may not convert to a float.
