"""Trials as the lanes of one chunk, run to their end here or in an executor's worker."""

import contextlib
import functools
import hashlib
import json
import threading
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from sqnjax.core._records import Status
from sqnjax.runs._chunks import ChunkPrograms, Stride, stacked
from sqnjax.runs._trainer import StagedTask, Trainer
from sqnjax.runs._training import Training, from_host, to_host
from sqnjax.storage import _files
from sqnjax.storage._arrays import Saved, read_arrays, write_arrays
from sqnjax.studies._folder import FORMAT_VERSION
from sqnjax.studies._pairing import Program
from sqnjax.studies._trials import FIRST_TUNING_SEED, Record, TrialId, for_json

# JAX's settings that change what a worker computes.
_SETTINGS = "enable_x64", "default_matmul_precision", "threefry_partitionable"
_KEPT_BY_A_WORKER = 8  # programs, each with its data


class Chunk(NamedTuple):
    trials: list[TrialId]  # of one length
    numbers: list[list[np.ndarray]]
    width: int  # spare lanes repeat the last trial
    key_data: np.ndarray
    saves: Path | None  # the folder for runs that are under way
    save_seconds: float

    @property
    def name(self) -> str:
        return hashlib.sha256(json.dumps([self.trials, self.width]).encode()).hexdigest()[:20]

    @property
    def save_file(self) -> Path | None:
        return self.saves and self.saves / f"{self.name}.npz"


def run_chunk(
    programs: ChunkPrograms, chunk: Chunk, stop: threading.Event, steps_done: list[int]
) -> list[Record] | None:
    """What each trial measured, or `None` if it was stopped. `steps_done[0]` is kept up to date."""
    lanes = np.minimum(np.arange(chunk.width), len(chunk.trials) - 1)
    seeds = np.array([chunk.trials[lane].seed for lane in lanes])
    numbers, length = stacked([chunk.numbers[lane] for lane in lanes]), chunk.trials[0].length
    runs = programs.start(chunk.key_data, seeds, numbers)
    every, saved_at = programs.trainer.task.record_every, time.monotonic()
    runs, seconds = _restored(chunk.save_file, runs) or (
        runs,
        np.zeros(runs.history.steps.shape[1]),
    )
    stride = Stride(runs, int(np.asarray(runs.steps).max()), 0.0)
    for stride in programs.strides(runs, numbers, length, stop):
        seconds[-(-stride.steps // every) :] += stride.seconds / chunk.width
        steps_done[0] = stride.steps
        if stride.steps < length and time.monotonic() - saved_at >= chunk.save_seconds:
            _save(chunk.save_file, stride.runs, seconds)
            saved_at = time.monotonic()
    if stride.steps < length:
        _save(chunk.save_file, stride.runs, seconds)
        return None
    runs = stride.runs
    status, history = jax.device_get((runs.status, runs.history))
    records = -(-length // every) + 1
    return [
        _measured(status, history, seconds, lane, records, x) for lane, x in enumerate(chunk.trials)
    ]


def _measured(
    status: np.ndarray, history: Any, seconds: np.ndarray, lane: int, records: int, trial: TrialId
) -> Record:
    metrics = {name: for_json(values[lane, :records]) for name, values in history.metrics.items()}
    curve = {
        "steps": history.steps[lane, :records].tolist(),
        "sfo_calls": history.sfo_calls[lane, :records].tolist(),
        "seconds": seconds[:records].tolist(),
    }
    record = {"status": Status(status[lane]).name} | {name: x[-1] for name, x in curve.items()}
    record["metrics"] = {name: values[-1] for name, values in metrics.items()}
    record["first_metrics"] = {name: values[0] for name, values in metrics.items()}
    is_reported = trial.seed < FIRST_TUNING_SEED
    return record | ({"curve": curve | {"metrics": metrics}} if is_reported else {})


def _save(file: Path | None, runs: Training, seconds: np.ndarray) -> None:
    if file is not None and file.parent.is_dir():  # a worker on another machine may not see it
        # As bytes, since NumPy's format has no bfloat16.
        leaves = {
            str(i): np.ascontiguousarray(x).view(np.uint8) for i, x in enumerate(to_host(runs))
        }
        about = {"format_version": FORMAT_VERSION, "seconds": seconds.tolist()}
        write_arrays(file, Saved(about, leaves))


def _restored(file: Path | None, fresh: Training) -> tuple[Training, np.ndarray] | None:
    """A save that is missing, damaged or of other shapes only costs its steps again."""
    if file is None or not file.exists():
        return None
    with contextlib.suppress(OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        about, arrays = read_arrays(file, FORMAT_VERSION)
        pairs = zip(arrays.values(), to_host(fresh), strict=True)
        leaves = [stored.view(like.dtype).reshape(like.shape) for stored, like in pairs]
        return from_host(leaves, fresh), np.array(about["seconds"])
    return None


def forget_save(chunk: Chunk) -> None:
    if file := chunk.save_file:
        _files.remove_drafts(file)
        file.unlink(missing_ok=True)


def packed(program: Program) -> bytes:
    """For `run_in_worker`. An executor's own pickle would refuse a closure or a lambda."""
    settings = {name: getattr(jax, name).value for name in _SETTINGS}
    try:
        return cloudpickle.dumps((settings, cloudpickle.dumps((program.task, program.family))))
    except Exception as error:
        raise TypeError(
            f"A task or an optimizer cannot be sent to the executor's workers ({error}). Take "
            "locks, open files and the like out of what its functions close over."
        ) from error


def run_in_worker(package: bytes, chunk: Chunk) -> list[Record] | None:
    with contextlib.ExitStack() as stack:
        for name, value in cloudpickle.loads(package)[0].items():
            stack.enter_context(getattr(jax, name)(value))
        programs = _unpacked(package).compiled(chunk.width, None)
        programs.working_bytes()
        return run_chunk(programs, chunk, threading.Event(), [0])


@functools.lru_cache(maxsize=_KEPT_BY_A_WORKER)
def _unpacked(package: bytes) -> Program:
    task, family = cloudpickle.loads(cloudpickle.loads(package)[1])
    return Program(task, family, Trainer.of(task, StagedTask.of(task), family))
