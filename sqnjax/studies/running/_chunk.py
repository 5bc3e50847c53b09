"""Trials as the lanes of one chunk, run to their end and saved on the way."""

import threading
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from sqnjax.core._records import Status
from sqnjax.core._warnings import warn
from sqnjax.runs._driver import Driver
from sqnjax.runs._lanes import Seeds
from sqnjax.runs._loop import Run
from sqnjax.runs._plan import States
from sqnjax.runs._training import (
    as_runs,
    as_training,
    from_host,
    to_host,
    with_last_record_repeated,
    without_keys,
)
from sqnjax.storage import _files
from sqnjax.storage._files import Saved, read_arrays, write_arrays
from sqnjax.storage._provenance import describe_device
from sqnjax.studies._trials import (
    FIRST_TUNING_SEED,
    TRAINING,
    Record,
    TrialId,
    for_json,
    short_digest,
)
from sqnjax.studies.running._folder import FORMAT_VERSION

CHECKED_STEPS = 5  # In this few steps, round-off cannot grow much.


class Chunk(NamedTuple):
    trials: list[TrialId]  # All have the same length.
    numbers: list[list[list[np.ndarray]]]  # Each trial's values of the optimizer's varying numbers.
    # The step at which each trial ends, unless it fails or spends its budget first.
    last_steps: list[int]
    width: int  # The number of lanes. Spare ones repeat the last trial.
    key_data: np.ndarray
    saves: Path | None = None  # Runs that are under way are saved in this folder.
    save_seconds: float = np.inf
    is_checked: bool = True  # Whether each trial records where its first steps led.

    @property
    def name(self) -> str:
        return short_digest([self.trials, self.width], 20)

    @property
    def save_file(self) -> Path | None:
        return self.saves and self.saves / f"{self.name}.npz"


def run_chunk(
    driver: Driver, chunk: Chunk, stop: threading.Event, steps_done: list[int]
) -> list[Record] | None:
    """Returns what each trial measured, or `None` if stopped. It keeps `steps_done[0]` current."""
    lanes = np.minimum(np.arange(chunk.width), len(chunk.trials) - 1)
    seeds, length = (
        np.array([chunk.trials[x].seed for x in lanes], np.int32),
        chunk.trials[0].length,
    )
    numbers = jax.tree.map(lambda *each: np.stack(each), *(chunk.numbers[lane] for lane in lanes))
    lengths = np.array(chunk.last_steps, np.int32)[lanes, None]
    runs = driver.start(chunk.key_data, Seeds(seeds, np.zeros_like(seeds), lengths), numbers)
    every, saved_at = driver.trainer.task.counts.record_every, time.monotonic()
    seconds, checks = np.zeros(driver.trainer.task.counts.records), []
    # These are the sums and counts between each two records.
    training = np.zeros((len(seconds), chunk.width, 2, 2))

    def go_on(runs: Run, until: int, stop: threading.Event) -> Run:
        nonlocal saved_at
        index = min(int(np.max(np.array(runs.point.steps))) // every + 1, len(seconds) - 1)
        for runs, steps, spent, totals in driver.strides(runs, until, stop, numbers):  # noqa: B020
            seconds[index:] += spent / chunk.width
            training[index] += np.asarray(totals)
            steps_done[0], index = steps, steps // every + 1
            is_due = time.monotonic() - saved_at >= chunk.save_seconds
            if is_due and CHECKED_STEPS < steps < length:
                _save(chunk.save_file, runs, seconds, training)
                saved_at = time.monotonic()
        return runs

    if chunk.is_checked:
        start = [each.copy() for each in to_host(runs.point.params)]
        runs = go_on(runs, min(CHECKED_STEPS, length), threading.Event())
        checks = [_first_steps(runs, start, lane) for lane in range(len(chunk.trials))]
    if saved := _restored(chunk.save_file, driver.shapes, lengths[:, 0]):
        runs, seconds[:] = driver.placed(saved[0]), saved[1]["seconds"]
        training[:] = saved[1].get("training", 0)  # Release 0.4.0 saved no training curves.
    runs = go_on(runs, length, stop)
    if stop.is_set() and steps_done[0] < length:
        _save(chunk.save_file, runs, seconds, training)
        return None
    ended = runs._replace(point=runs.point._replace(params=None), states=States(None, None))
    records = driver.trainer.task.counts.records_until(length) + 1
    found = as_training(with_last_record_repeated(jax.device_get(ended)))
    where = {"lanes": chunk.width, "device": describe_device(next(iter(runs.attempt.devices())))}
    return [
        where
        | _measured(found, seconds, training[:records, lane], lane, trial)
        | (checks[lane] if checks else {})
        for lane, trial in enumerate(chunk.trials)
    ]


def _first_steps(runs: Run, start: list[np.ndarray], lane: int) -> Record:
    """Returns the metrics before and after the first steps, and how far the parameters moved."""
    assert runs.history is not None
    pairs = zip(start, to_host(runs.point.params), strict=True)
    move = np.linalg.norm([np.linalg.norm((x[lane] - y[lane]).astype(complex)) for x, y in pairs])
    last, curves = np.asarray(runs.last_record)[lane], to_host(runs.history.metrics)
    metrics = [curve[lane, index] for index in (0, last) for curve in curves]
    return {"first_steps": {"metrics": for_json(metrics), "move": for_json([move])}}


def _measured(
    ended: Any, seconds: np.ndarray, training: np.ndarray, lane: int, trial: TrialId
) -> Record:
    history, records = ended.history, len(training)
    metrics = {name: for_json(values[lane, :records]) for name, values in history.metrics.items()}
    curve = {
        "steps": history.steps[lane, :records].tolist(),
        "sfo_calls": history.sfo_calls[lane, :records].tolist(),
        "seconds": seconds[:records].tolist(),
    }
    record = {"status": Status(ended.status[lane]).name} | {n: x[-1] for n, x in curve.items()}
    record["metrics"] = {name: values[-1] for name, values in metrics.items()}
    record["first_metrics"] = {name: values[0] for name, values in metrics.items()}
    with np.errstate(all="ignore"):
        record["mean_metrics"] = {
            x: for_json(np.array(y, float).mean()) for x, y in metrics.items()
        }
        means = training[:, 0] / training[:, 1]
    known = means[np.isfinite(means[:, 0]), 0]
    record |= {"training_loss": known[[0, -1]].tolist()} if len(known) else {}
    curve |= dict(zip(TRAINING, for_json(means.T), strict=True))
    is_reported = trial.seed < FIRST_TUNING_SEED
    return record | ({"curve": curve | {"metrics": metrics}} if is_reported else {})


def _save(file: Path | None, runs: Run, seconds: np.ndarray, training: np.ndarray) -> None:
    # A worker on another machine may not see the folder.
    if file is not None and file.parent.is_dir():
        on_host = from_host(to_host(runs), runs)
        arrays = to_host(as_training(with_last_record_repeated(on_host)))
        # The leaves are saved as bytes, since NumPy's format has no bfloat16.
        leaves = {str(i): np.ascontiguousarray(x).view(np.uint8) for i, x in enumerate(arrays)}
        about = {
            "format_version": FORMAT_VERSION,
            "seconds": seconds.tolist(),
            "training": training.tolist(),
        }
        write_arrays(file, Saved(about, leaves))


def _restored(file: Path | None, shapes: Run, last_steps: Any) -> tuple[Run, dict[str, Any]] | None:
    if file is None or not file.exists():
        return None
    like = jax.eval_shape(as_training, shapes)
    try:
        about, arrays = read_arrays(file, FORMAT_VERSION)
        pairs = zip(arrays.values(), jax.eval_shape(without_keys, like), strict=True)
        leaves = [stored.view(each.dtype).reshape(each.shape) for stored, each in pairs]
        return as_runs(from_host(leaves, like), last_steps), about
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        warn(f"The save {file} is damaged ({error!r}), so its runs start again.")
        return None


def forget_save(chunk: Chunk) -> None:
    if file := chunk.save_file:
        _files.remove_drafts(file)
        file.unlink(missing_ok=True)
