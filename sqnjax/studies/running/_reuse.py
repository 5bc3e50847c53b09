"""Finds the trials in a folder that today's task and optimizer would only repeat.

A trial is the same if the digest of its program is, and it ran on the same kind of device. Other
libraries trace differently and other devices round differently, so then one trial of each setting
is run again in full, and must give what it gave. No digest covers what a callback returns, so its
trials always need their first steps, and one from each earlier call is run in full.
"""

import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sqnjax.core._warnings import warn
from sqnjax.storage._fingerprint import agree, folded
from sqnjax.storage._provenance import describe_device
from sqnjax.studies._spaces import Setting
from sqnjax.studies._trials import RAISED, Aim, Record, TrialId, short_digest
from sqnjax.studies.running._chunk import CHECKED_STEPS
from sqnjax.studies.running._folder import Folder
from sqnjax.studies.running._pairing import Pairing, asks_the_host

# It runs settings with their seeds, at a length, for some steps.
Replay = Callable[[list[tuple[Setting, int]], int, int], list[Record]]

_LIBRARIES = "jax", "jaxlib", "optax", "sqnjax", "flax", "equinox"
SAME_METRIC = 1e-3  # This tolerance is relative. Other kernels round float32 differently.
# This is looser, since Adam makes a full step of a gradient that is only round-off.
_SAME_MOVE = 2e-2


class Reuse:
    """Finds which stored trials of one optimizer on one task need not run again."""

    def __init__(self, pairing: Pairing, folder: Folder, key: np.ndarray, replay: Replay) -> None:
        self._pairing, self._folder, self._replay = pairing, folder, replay
        task = pairing.task.usual
        loaded = filter(None, map(sys.modules.get, _LIBRARIES))
        self._libraries = {each.__name__: getattr(each, "__version__", "") for each in loaded}
        self._plan = {
            "key": key.tolist(),
            "steps": task.given.steps,
            "batch_size": None if callable(task.given.batch_size) else task.given.batch_size,
            "record_every": task.plan.counts.record_every,
            "parameters": sum(
                math.prod(x.shape) for x in jax.tree.leaves(task.traced.start.result[0])
            ),
            "x64": jax.enable_x64.value,
        } | task.protocol.described()
        self.task_id = short_digest([self._plan, jax.threefry_partitionable.value, task.digest])
        self.task_ids = {self.task_id}  # The ids under which the folder knows today's task.
        self.version = short_digest([task.name, pairing.optimizer.name, self.task_id])
        self._may_warn = True
        # The logs of earlier calls whose callbacks behaved as today's do.
        self._replayed_logs: set[Path] = set()
        self._repeats: dict[TrialId, bool] = {}  # Whether each trial that ran again ended alike.
        # All processors count as one kind, so that the machines of a cluster can share a folder.
        self._device = jax.local_devices()[0].device_kind

    def identify(self, setting: Setting, length: int) -> tuple[str, str]:
        """Returns the `version` and `numbers` that identify a setting's trials in the folder.

        They are those of stored trials that compute the same, if there are any, and otherwise new.
        """
        task, optimizer = self._pairing.task, self._pairing.optimizer
        own = self.version, self._pairing.place(setting, length).digest
        stored = self._folder.witnesses(
            task.name, optimizer.name, optimizer.space.text(setting), length
        )
        stored = {names: each for names, each in stored.items() if names[1] != RAISED}
        for names in sorted(stored, key=lambda names: names != own):
            if self._is_same(record := stored[names], setting):
                self._may_warn = False
                self.task_ids.add(self._folder.task_id_of(record))
                return names
        if stored and self._may_warn:
            self._may_warn = False
            warn(
                f"The task {task.name!r}, {optimizer}, the key or the rounding has changed since "
                f"the trials in {self._folder.path}. Those are kept apart, and new ones are run."
            )
        while own in stored:  # The digest is taken by a trial whose callback has since changed.
            own = own[0], own[1] + "+"
        return own

    def finished_searches(self, aim: Aim) -> list[dict[str, Any]]:
        """Returns the folder's searches for this aim that chose a setting, the latest first."""
        calls = [each for each in self._folder.index["calls"] if each["aim"] == aim._asdict()]
        return [x for each in reversed(calls) for x in each["searches"] if x["best"] is not None]

    def evidence(self, setting: Setting, length: int) -> dict[str, Any]:
        """Returns what a new trial keeps, beside its first steps, to be recognized later."""
        placed = self._pairing.place(setting, length)
        traced = {
            "libraries": self._libraries,
            "digest": self.task_id + placed.digest,
            "device": self._device,
        }
        return {"traced": traced, "plan": self._plan, "data": self._data}

    def _is_same(self, record: Record, setting: Setting) -> bool:
        now = self.evidence(setting, record["length"])["traced"]
        known = self._folder.traces_of(record)
        alike = [each for each in known if each["digest"] == now["digest"]]
        if any(self._is_of_our_device(record, each) for each in alike):
            program = self._pairing.place(setting, record["length"]).program
            return not asks_the_host(program.trainer) or self._has_same_callbacks(record, setting)
        if not alike and any(map(self._has_our_libraries, known)):
            return False
        if is_same := self._has_same_inputs(record) and self._ends_alike(record, setting):
            self._folder.note_trace(record, now)
        return is_same

    def _has_same_inputs(self, record: Record) -> bool:
        if record["metrics"].keys() != self._pairing.task.metrics:
            return False
        then = record.get("evidence")
        return not then or (
            then["plan"] == self._plan and agree(then["data"], np.reshape(self._data, (-1, 3)))
        )

    def _has_same_callbacks(self, record: Record, setting: Setting) -> bool:
        run, length = [(setting, record["seed"])], record["length"]
        then, log = record.get("evidence"), self._folder.logs[TrialId.of(record)]
        if then and not have_same_first_steps(then, *self._replay(run, length, CHECKED_STEPS)):
            return False
        if log not in self._replayed_logs and _is_repeat(
            record, *self._replay(run, length, length)
        ):
            self._replayed_logs.add(log)
        return log in self._replayed_logs

    def _ends_alike(self, record: Record, setting: Setting) -> bool:
        """Returns whether the whole trial repeats. Its search's others run beside it, as lanes."""
        if (trial := TrialId.of(record)) not in self._repeats:
            space, length = self._pairing.optimizer.space, record["length"]
            stored = {TrialId.of(x): x for x in self._folder.fellow_witnesses(record)}
            settings = {name: space.from_labels(x["setting"]) for name, x in stored.items()}
            runs = {
                name: (each, name.seed)
                for name, each in settings.items()
                if space.holds(each) and self._pairing.place_if_built(each, length)
            } | {trial: (setting, trial.seed)}
            again = self._replay(list(runs.values()), length, length)
            pairs = zip(runs, again, strict=True)
            self._repeats |= {name: _is_repeat(stored[name], each) for name, each in pairs}
        return self._repeats[trial]

    def _is_of_our_device(self, record: Record, traced: dict[str, Any]) -> bool:
        if "device" in traced:
            return traced["device"] == self._device
        # Release 0.5.0 named only the model of the processor.
        return record.get("device") == describe_device(jax.local_devices()[0])

    def _has_our_libraries(self, traced: dict[str, Any]) -> bool:
        return all(self._libraries.get(name, x) == x for name, x in traced["libraries"].items())

    @functools.cached_property
    def _data(self) -> list[list[float]]:
        return folded(self._pairing.task.given.data)


def _is_repeat(stored: Record, again: Record) -> bool:
    """Returns whether two runs have the same metrics, at their ends and in the mean on the way."""
    return all(
        are_close([stored[part][x] for x in again[part]], [*again[part].values()], SAME_METRIC)
        for part in stored.keys() & {"metrics", "mean_metrics"}
    )


def have_same_first_steps(first: Record, second: Record) -> bool:
    tolerances = {"metrics": SAME_METRIC, "move": _SAME_MOVE}
    then, now = first["first_steps"], second["first_steps"]
    return all(are_close(then[name], now[name], each) for name, each in tolerances.items())


def are_close(then: list[Any], now: list[Any], tolerance: float) -> bool:
    a, b = np.array(then, float), np.array(now, float)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=0, equal_nan=True)
