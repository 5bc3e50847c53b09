"""Saves the state of a fit, and carries on from it only if the problem is still the same."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn
from sqnjax.fitting.engine import _folder
from sqnjax.fitting.engine._endings import STATUSES, Ending
from sqnjax.fitting.engine._method import Method, State
from sqnjax.runtime import _processes
from sqnjax.storage._files import local_path
from sqnjax.storage._fingerprint import agree

_SAME_ULPS = 1e3  # Another machine's sums may differ by this many units of round-off.


class Checkpoint:
    """The folder in which a fit is saved. It is read once, on construction, which sets `plan`."""

    def __init__(self, folder: Path, save_seconds: float, shared: bool) -> None:
        self.save_seconds, self.data = save_seconds, np.zeros(0)
        self.folder, self.shared, self.saved_at = folder, shared, time.monotonic()
        self.saved = _folder.read(folder)
        self.plan: dict[str, Any] = self.saved.about["plan"] if self.saved else {}
        if shared and len(set(_processes.joined(np.array([self.saved is None])))) > 1:
            raise OSError(
                f"Only some processes see a fit in {folder}. Pass a folder that all share."
            )

    @classmethod
    @contextlib.contextmanager
    def opened(cls, folder: Any, save_seconds: float, shared: bool) -> Iterator["Checkpoint"]:
        """Yields the locked checkpoint.

        If processes share the fit, the first locks and writes for all.
        """
        folder = local_path("checkpoint", folder).absolute()
        with contextlib.ExitStack() as stack:
            _processes.once(lambda: stack.enter_context(_folder.locked(folder)), shared)
            yield cls(folder, save_seconds, shared)

    def resumed(self, method: Method, fresh: State) -> State:
        """Returns the saved state, or `fresh` if there is none. Set `plan` first."""
        saved, self.saved = self.saved, None
        self.data = method.objective.fingerprint()
        if saved is None:
            return fresh
        self._require_same(self.plan, saved.about["plan"])
        state = self._restored(saved, fresh)
        self._require_same_start(state, fresh)
        for then, now in zip(saved.about["values"], method.identify(*state[:2]), strict=True):
            eps = np.finfo(now.dtype).eps
            scale = abs(then) + eps**0.5 * abs(state.attempt.first.value)
            if not abs(now - then) <= _SAME_ULPS * eps * scale:
                raise self._mismatch(f"at a saved point its loss was {then}, and is now {now}")
        # Releases 0.2 and 0.3 saved no fingerprint of the data.
        if not agree(saved.about.get("data", self.data), self.data):
            raise self._mismatch("its data differed by more than round-off")

        # The saved verdict holds only if the loss and gradient at the saved point are exactly the
        # same.
        attempt, inner = state[:2]
        point = method.evaluate_again(attempt, inner)
        is_same = all(map(np.array_equal, point[:3], attempt.point[:3]))
        same_aim = saved.about["tolerance"] == method.limits.tolerance
        if is_same and same_aim and STATUSES[attempt.ending] != Status.OUT_OF_BUDGET:
            return state
        attempt = attempt._replace(point=point, ending=np.int32(Ending.NOT_YET))
        inner = inner if is_same else method.reopened(point, inner)
        return state._replace(attempt=method.apply_limits(attempt, inner), method=inner)

    def save_if_due(self, method: Method, state: State) -> None:
        due = time.monotonic() - self.saved_at > self.save_seconds
        if _processes.largest(due) if self.shared else due:
            self.save(method, state)

    def save(self, method: Method, state: State) -> None:
        """Saves the state. A failure only gives a warning, since the fit itself is still good."""
        if state.attempt.ending in (Ending.NOT_FINITE, Ending.NOT_A_MEAN):
            return
        try:
            values = [float(value) for value in method.identify(*state[:2])]
            about = {"plan": self.plan, "tolerance": method.limits.tolerance, "values": values}
            about["data"] = self.data.tolist()
            saved = _folder.Saved(about, jax.tree.map(np.asarray, _named(state)))
            _processes.once(lambda: _folder.write(self.folder, saved), self.shared)
        except OSError as error:
            text = (
                f"The fit could not be saved in {self.folder} ({error}). Keep its result yourself."
            )
            warn(text)
        self.saved_at = time.monotonic()

    def _restored(self, saved: _folder.Saved, fresh: State) -> State:
        def restored(name: str, like: Any) -> Any:
            array = _folder.saved_leaf(saved.arrays, saved.about["format_version"], name, like)
            # The history's length depends on the budget.
            if array is not None and name.startswith(".history"):
                return array[np.minimum(np.arange(len(like)), len(array) - 1)]
            if array is None or array.shape != np.shape(like):
                raise self._mismatch(f"it has no {name} of shape {np.shape(like)}")
            return jnp.asarray(array) if isinstance(like, jax.Array) else array[()]

        leaves = [restored(name, like) for name, like in _named(fresh).items()]
        return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def _require_same(self, now: dict[str, Any], then: dict[str, Any]) -> None:
        for name in now:
            if now[name] != then.get(name):
                raise self._mismatch(f"its {name} was {then.get(name)}, and is now {now[name]}")

    def _require_same_start(self, state: State, fresh: State) -> None:
        """Raises unless this fit starts where the saved one started or ended, with the same key."""
        start, (first, answer) = fresh.attempt.first.x, state.attempt[:2]
        close = _SAME_ULPS * np.finfo(start.dtype).eps
        if not any(np.allclose(start, each.x, rtol=close, atol=0) for each in (first, answer)):
            raise self._mismatch("it had another start")
        then, now = _named(state.method), _named(fresh.method)
        if any((then[name] != now[name]).any() for name in now if name.endswith(".key")):
            raise self._mismatch("it had another key")

    def _mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"The fit in {self.folder} does not match this problem: {reason}. Pass the loss, data, "
            "start and settings that it was made with, or another folder."
        )


def _named(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
