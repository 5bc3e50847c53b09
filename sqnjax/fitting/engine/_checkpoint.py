"""Saves the state of a fit with Orbax, and carries on from it. docs/fitting.md has the format."""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.fitting.engine import _format_1
from sqnjax.fitting.engine._endings import STATUSES, Ending

FORMAT_VERSION = 2
_SECONDS_BETWEEN_SAVES = 300.0  # a save takes under a second, and a crash loses no more than this
_SAME_ULPS = 1e3  # by which another machine's sums may differ
_ELSEWHERE = "Pass another folder as checkpoint."


class Checkpoint:
    """A folder. It is read once, when this is made, and `plan` is then what it was saved with."""

    def __init__(self, folder: str | os.PathLike) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}.")
        self.folder, self.saved_at = Path(folder).absolute(), time.monotonic()
        self.folder.mkdir(parents=True, exist_ok=True)
        if not os.access(self.folder, os.W_OK):
            raise PermissionError(f"{self.folder} is read-only. {_ELSEWHERE}")
        self.about, self.arrays = self._read()
        self.plan: dict[str, Any] = self.about.get("plan", {})

    def resumed(self, method: Any, fresh: Any) -> Any:
        """The saved state, or `fresh` if there is none. Set `plan` first."""
        arrays, self.arrays = self.arrays, {}
        if not arrays:
            return fresh
        if changed := [
            name for name in self.plan if self.plan[name] != self.about["plan"].get(name)
        ]:
            then, now = self.about["plan"].get(changed[0]), self.plan[changed[0]]
            raise self._mismatch(f"its {changed[0]} was {then}, and is now {now}")

        def restored(name: str, like: Any) -> Any:
            array = arrays.get(name)
            if self.about["format_version"] == 1:
                array = _format_1.leaf(arrays, name, like)
            if array is not None and name.startswith(".history"):  # the budget sets its length
                return array[np.minimum(np.arange(len(like)), len(array) - 1)]
            if array is None or array.shape != np.shape(like):
                raise self._mismatch(f"it has no {name} of shape {np.shape(like)}")
            return jnp.asarray(array) if isinstance(like, jax.Array) else array[()]

        leaves = [restored(name, like) for name, like in _named(fresh).items()]
        state = jax.tree.unflatten(jax.tree.structure(fresh), leaves)
        for then, now in zip(self.about["values"], method.identify(*state[:2]), strict=True):
            scale = abs(then) + np.finfo(now.dtype).eps ** 0.5 * abs(state.attempt.first.value)
            if not abs(now - then) <= _SAME_ULPS * np.finfo(now.dtype).eps * scale:
                raise self._mismatch(f"at a saved point its loss was {then}, and is now {now}")
        same_aim = self.about["tolerance"] == method.limits.tolerance
        finished = same_aim and STATUSES[state.attempt.ending] != Status.OUT_OF_BUDGET
        if finished:
            return state
        attempt = state.attempt._replace(ending=np.int32(Ending.NOT_YET))
        return state._replace(attempt=method.apply_limits(attempt, state.method))

    def save_if_due(self, method: Any, state: Any, agreed: Callable[[Any], Any]) -> None:
        if agreed(time.monotonic() - self.saved_at > _SECONDS_BETWEEN_SAVES):
            self.save(method, state)

    def save(self, method: Any, state: Any) -> None:
        """Orbax removes the old state only once the new one is complete."""
        if state.attempt.ending in (Ending.NOT_FINITE, Ending.NOT_A_MEAN):
            return
        about = {
            "format_version": FORMAT_VERSION,
            "plan": self.plan,
            "tolerance": method.limits.tolerance,
            "values": [float(value) for value in method.identify(*state[:2])],
            "names": list(_named(state)),
        }
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
        arguments = _orbax().args
        both = arguments.Composite(
            about=arguments.JsonSave(about), arrays=arguments.StandardSave(arrays)
        )
        with self._manager() as manager:
            manager.save((manager.latest_step() or 0) + 1, args=both)
        self.saved_at = time.monotonic()

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arguments = _orbax().args
        with self._manager() as manager:
            if (step := manager.latest_step()) is None:
                return {}, {}
            try:
                found = manager.restore(
                    step, args=arguments.Composite(about=arguments.JsonRestore())
                )
                about = found.about
                if about["format_version"] <= FORMAT_VERSION:
                    wanted = arguments.Composite(arrays=arguments.StandardRestore())
                    arrays = map(np.asarray, manager.restore(step, args=wanted).arrays)
                    return about, dict(zip(about["names"], arrays, strict=True))
            except Exception as error:  # Orbax and TensorStore raise many kinds
                raise ValueError(
                    f"{self.folder} is damaged, or holds other work ({error!r}). {_ELSEWHERE}"
                ) from error
        raise ValueError(f"{self.folder} comes from a newer sqnjax. Upgrade to resume it.")

    def _manager(self) -> contextlib.AbstractContextManager:
        orbax = _orbax()
        options = orbax.CheckpointManagerOptions(max_to_keep=1, enable_async_checkpointing=False)
        return orbax.CheckpointManager(self.folder, options=options)

    def _mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"The fit in {self.folder} does not match this problem: {reason}. Pass the loss, data "
            "and settings that it was made with, or another folder."
        )


def _named(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _orbax() -> Any:
    try:
        import orbax.checkpoint
    except ImportError as error:
        raise ImportError("checkpoint needs Orbax: pip install 'sqnjax[checkpoint]'.") from error
    return orbax.checkpoint
