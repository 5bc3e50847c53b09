"""Which of a folder's trials were made by today's task and optimizer.

A *version* is a task and an optimizer as they once were. With the same libraries, its trace at one
setting must be the same today. Other libraries trace differently, so then its data must agree, and
a few steps must end where they did. For other settings, a trial keeps a digest of the numbers that
the factory made of them.
"""

import functools
import hashlib
import json
import math
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from sqnjax.core._warnings import warn
from sqnjax.runs._chunks import ChunkPrograms, stacked
from sqnjax.runs._families import Family
from sqnjax.runs._trainer import Trainer
from sqnjax.runs._training import to_host
from sqnjax.runtime._closures import differences
from sqnjax.storage._fingerprint import agree, fingerprint
from sqnjax.studies._folder import Folder
from sqnjax.studies._pairing import Pairing, Program
from sqnjax.studies._spaces import Setting
from sqnjax.studies._trials import for_json

_LIBRARIES = "jax", "jaxlib", "optax", "sqnjax", "flax", "equinox"
_CHECKED_STEPS = 5  # too few for round-off to grow
_SAME_METRIC = 1e-3  # relative; other kernels round float32 differently
_SAME_MOVE = 2e-2  # looser, since Adam makes a full step of a gradient that is only round-off


def libraries() -> dict[str, str]:
    loaded = filter(None, map(sys.modules.get, _LIBRARIES))
    return {module.__name__: getattr(module, "__version__", "") for module in loaded}


class _Known(NamedTuple):
    id: str
    setting: str
    length: int
    built: Any


class Versions:
    def __init__(
        self,
        pairing: Pairing,
        folder: Folder,
        key_data: np.ndarray,
        compiled: Callable[[Program], ChunkPrograms],
    ) -> None:
        self._pairing, self._folder, self._key_data = pairing, folder, key_data
        self._compiled, self._libraries = compiled, libraries()
        self._known: list[_Known] = []
        self._looked_at: set[str] = set()
        self._has_changed = False
        self.task_ids: set[str] = set()  # under which the folder knows today's task

    def identify(self, setting: Setting, length: int) -> tuple[str, str]:
        """The version, and the digest of the numbers."""
        optimizer = self._pairing.optimizer
        built, text = optimizer.build(setting, length), optimizer.space.text(setting)
        if found := self._among_known(built, text, length):
            return found
        self._verify(self._folder.versions())
        if found := self._among_known(built, text, length):
            return found
        if self._has_changed and not self._known:
            warn(
                f"The task {self._pairing.name!r}, {optimizer} or the key has changed since the "
                f"trials in {self._folder.path}. Those are kept apart, and new ones are run."
            )
        new = self._described(setting, length)
        with self._folder.changing_versions() as versions:
            if all(each["id"] != new["id"] for each in versions):
                versions.append(new)
        self._verify(versions)  # in the folder's order, on which all processes agree
        return self._among_known(built, text, length) or self._unrepeatable()

    def _among_known(self, built: Any, text: str, length: int) -> tuple[str, str] | None:
        for known in self._known:
            if (text, length) == (known.setting, known.length):
                return known.id, ""
            if (numbers := differences(known.built, built)) is not None:
                values = sorted({json.dumps(np.asarray(x).tolist()) for x in numbers.values()})
                return known.id, _short_digest(values)
        return None

    def _verify(self, versions: list[dict[str, Any]]) -> None:
        pairing, space = self._pairing, self._pairing.optimizer.space
        for version in versions:
            names = version["task"], version["optimizer"]
            if names != (pairing.name, pairing.optimizer.name) or version["id"] in self._looked_at:
                continue
            self._looked_at.add(version["id"])
            setting, length = space.from_labels(version["setting"]), version["length"]
            try:
                built = pairing.optimizer.build(setting, length)
            except ValueError:  # the factory no longer takes that setting
                self._has_changed = True
                continue
            if self._is_unchanged(version, setting, length):
                text = json.dumps(version["setting"], sort_keys=True)
                self._known.append(_Known(version["id"], text, length, built))
                self.task_ids.add(version["task_id"])
            else:
                self._has_changed = True

    def _is_unchanged(self, version: dict[str, Any], setting: Setting, length: int) -> bool:
        if version["plan"] != self._plan():
            return False
        trace = self._trace(setting, length)
        if any(each["digest"] == trace for each in version["traces"]):
            return True
        if any(self._has_same_libraries(each["libraries"]) for each in version["traces"]):
            return False
        if not agree(version["data"], self._data()):
            return False
        then, now = version["first_steps"], self._first_steps(setting, length)
        if not all(_close(then[name], now[name], name) for name in then):
            return False
        with self._folder.changing_versions() as versions:
            stored = next(each for each in versions if each["id"] == version["id"])
            stored["traces"].append({"libraries": self._libraries, "digest": trace})
        return True

    def _has_same_libraries(self, then: dict[str, str]) -> bool:
        return all(self._libraries.get(name, each) == each for name, each in then.items())

    def _described(self, setting: Setting, length: int) -> dict[str, Any]:
        pairing, trace = self._pairing, self._trace(setting, length)
        about = {
            "task": pairing.name,
            "optimizer": pairing.optimizer.name,
            "setting": pairing.optimizer.space.labels(setting),
            "length": length,
            "plan": self._plan(),
        }
        return (
            {"id": _short_digest([about, trace]), "task_id": self.task_id}
            | about
            | {
                "traces": [{"libraries": self._libraries, "digest": trace}],
                "data": self._data().tolist(),
                "first_steps": self._first_steps(setting, length),
            }
        )

    @functools.cached_property
    def task_id(self) -> str:
        """Of the task alone, with today's libraries."""
        plain = Trainer.of(self._pairing.task, self._pairing.staged, Family(optax.identity()))
        return _short_digest([self._plan(), _digest(plain)])

    def _plan(self) -> dict[str, Any]:
        task, shapes = self._pairing.task, jax.tree.leaves(self._pairing.staged.start.result.params)
        return {
            "key": self._key_data.tolist(),
            "steps": task.steps,
            "batch_size": None if callable(task.batch_size) else task.batch_size,
            "record_every": self._pairing.staged.record_every,
            "parameters": sum(math.prod(each.shape) for each in shapes),
            "x64": jax.enable_x64.value,
        }

    def _trace(self, setting: Setting, length: int) -> str:
        """With no number traced, so that it does not depend on the rest of the space."""
        pairing = self._pairing
        family = Family(pairing.optimizer.build(setting, length))
        return _digest(Trainer.of(pairing.task, pairing.staged, family))

    def _data(self) -> Any:
        return fingerprint(self._pairing.task.data)

    def _first_steps(self, setting: Setting, length: int) -> dict[str, Any]:
        program, numbers = self._pairing.place(setting, length)
        programs = self._compiled(program)
        numbers = stacked([numbers] * programs.width)
        start = programs.start(self._key_data, np.zeros(programs.width), numbers)
        *_, (end, _, _) = programs.strides(
            start, numbers, min(_CHECKED_STEPS, length), threading.Event()
        )
        before, after = (to_host(each.params) for each in (start, end))
        move = math.hypot(
            *(
                np.linalg.norm((x[0] - y[0]).astype(complex))
                for x, y in zip(before, after, strict=True)
            )
        )
        metrics = [each[0] for runs in (start, end) for each in to_host(runs.metrics)]
        return {"metrics": for_json(metrics), "move": for_json([move])}

    def _unrepeatable(self) -> Any:
        raise ValueError(
            f"The task {self._pairing.name!r} or {self._pairing.optimizer} computes something else "
            "each time it is traced. Draw its random numbers from its key, not from NumPy."
        )


def _digest(trainer: Trainer) -> str:
    parts = trainer.task.start, trainer.task.record, trainer.start_optimizer, trainer.advance
    return _short_digest([each.digest() for each in parts])


def _short_digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _close(then: list[Any], now: list[Any], name: str) -> bool:
    tolerance = _SAME_MOVE if name == "move" else _SAME_METRIC
    a, b = np.array(then, float), np.array(now, float)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=0, equal_nan=True)
