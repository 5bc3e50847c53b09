"""Finds the trials in a folder that today's task and optimizer would only repeat.

A trial is the same if the digest of its program is. Other libraries trace differently, so then its
plan and data must agree, and a few steps must end where they did. No digest covers what a callback
returns, so its trials need those steps too, and one from each earlier call is run in full.
"""

import functools
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sqnjax.core._warnings import warn
from sqnjax.runtime._closures import differences
from sqnjax.storage._fingerprint import agree, fingerprint, folded
from sqnjax.studies._spaces import Setting
from sqnjax.studies._trials import RAISED, Aim, Record, TrialId, short_digest
from sqnjax.studies.running._chunk import CHECKED_STEPS
from sqnjax.studies.running._folder import Folder
from sqnjax.studies.running._pairing import Pairing, asks_the_host

# It runs a setting, at a length and a seed, for some steps.
Replay = Callable[[Setting, int, int, int], Record]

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
        self._old_versions: dict[str, bool] = {}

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
                f"The task {task.name!r}, {optimizer} or the key has changed since the trials in "
                f"{self._folder.path}. Those are kept apart, and new ones are run."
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
        traced = {"libraries": self._libraries, "digest": self.task_id + placed.digest}
        return {"traced": traced, "plan": self._plan, "data": self._data, "floats": placed.floats}

    def _is_same(self, record: Record, setting: Setting) -> bool:
        placed = self._pairing.place(setting, record["length"])
        now, known = self.evidence(setting, record["length"]), self._folder.traces_of(record)
        has_callbacks = asks_the_host(placed.program.trainer)
        if any(each["digest"] == now["traced"]["digest"] for each in known):
            return not has_callbacks or self._behaves_alike(record, setting, now, has_callbacks)
        if any(map(self._has_our_libraries, known)):
            return False
        if is_alike := self._behaves_alike(record, setting, now, has_callbacks):
            self._folder.note_trace(record, now["traced"])
        return is_alike

    def _behaves_alike(
        self, record: Record, setting: Setting, now: Any, has_callbacks: bool
    ) -> bool:
        then, old = record.get("evidence"), self._folder.old_versions.get(record["version"])
        run = setting, record["length"], record["seed"]
        if record["metrics"].keys() != self._pairing.task.metrics:
            return False
        if then:
            # An edit replaces a number, where a library's new release only adds or drops some.
            ours, theirs = set(now["floats"]), set(then["floats"])
            if (ours - theirs and theirs - ours) or not self._starts_alike(then, *run, now["data"]):
                return False
        elif old and not self._is_as_in_0_4(old, record, setting):
            return False
        log = self._folder.logs[TrialId.of(record)]
        if (then or old) and (log in self._replayed_logs or not has_callbacks):
            return True
        again = self._replay(*run, record["length"])["metrics"]
        stored = [record["metrics"][name] for name in again]
        if is_alike := are_close(stored, list(again.values()), SAME_METRIC):
            self._replayed_logs.add(log)
        return is_alike

    def _starts_alike(self, then: Any, setting: Setting, length: int, seed: int, data: Any) -> bool:
        if then["plan"] != self._plan or not agree(then["data"], np.reshape(data, (-1, 3))):
            return False
        return have_same_first_steps(then, self._replay(setting, length, seed, CHECKED_STEPS))

    def _is_as_in_0_4(self, version: Any, record: Record, setting: Setting) -> bool:
        """Returns whether a trial of 0.4.0 is today's, by that release's own evidence.

        It checked one setting, and told the others apart by the numbers in their closures.
        """
        pairing, build = self._pairing, self._pairing.optimizer.build
        ours = setting, record["length"]
        checked = pairing.optimizer.space.from_labels(version["setting"]), version["length"]
        try:
            numbers = differences(build(*checked), build(*ours))
        except ValueError:  # The factory no longer accepts that setting.
            return False
        if version["id"] not in self._old_versions:
            data = fingerprint(pairing.task.given.data)
            self._old_versions[version["id"]] = self._starts_alike(version, *checked, 0, data)
        if not self._old_versions[version["id"]] or numbers is None:
            return False
        if not numbers and pairing.place(*checked).digest != pairing.place(*ours).digest:
            return False  # That release overlooked a global, and so ran another setting.
        values = sorted({json.dumps(np.asarray(x).tolist()) for x in numbers.values()})
        return record["numbers"] in ("", short_digest(values))

    def _has_our_libraries(self, traced: dict[str, Any]) -> bool:
        return all(self._libraries.get(name, x) == x for name, x in traced["libraries"].items())

    @functools.cached_property
    def _data(self) -> list[list[float]]:
        return folded(self._pairing.task.given.data)


def have_same_first_steps(first: Record, second: Record) -> bool:
    tolerances = {"metrics": SAME_METRIC, "move": _SAME_MOVE}
    then, now = first["first_steps"], second["first_steps"]
    return all(are_close(then[name], now[name], each) for name, each in tolerances.items())


def are_close(then: list[Any], now: list[Any], tolerance: float) -> bool:
    a, b = np.array(then, float), np.array(now, float)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=0, equal_nan=True)
