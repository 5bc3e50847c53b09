"""The progress bar, callback, timer and checkpoint of a fit."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.core._arrays import Array, namespace
from sqnjax.core._control import max_over_lanes
from sqnjax.display import _progress_bar
from sqnjax.fitting.engine import _timer
from sqnjax.fitting.engine._attempt import Attempt
from sqnjax.fitting.engine._checkpoint import Checkpoint
from sqnjax.fitting.engine._endings import Ending
from sqnjax.fitting.engine._fit import Fit
from sqnjax.runtime import _processes, _unstable


class Watch(NamedTuple):
    bar_id: Any
    timer_id: Any  # This is `None` inside a user's `jit`.
    callback: Callable[[Fit], Any] | None
    checkpoint: Checkpoint | None
    mesh: Mesh | None

    @classmethod
    @contextlib.contextmanager
    def started(
        cls,
        progress: bool,
        callback: Any,
        max_seconds: Any,
        checkpoint: Any,
        save_seconds: Any,
        mesh: Mesh | None,
    ) -> Iterator["Watch"]:
        """Yields the watch of a fit, after checking these arguments and starting the clock."""
        wanted = {"callback": callback, "max_seconds": max_seconds, "checkpoint": checkpoint}
        given, traced = (
            [name for name in wanted if wanted[name] is not None],
            _unstable.is_tracing(),
        )
        if given and traced:
            raise ValueError(
                f"{given[0]} needs Python to drive the fit. Call it outside jit and vmap."
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the Fit so far, got {callback!r}.")
        save_seconds = _checks.positive("save_seconds", save_seconds, or_zero=True)
        saving: Any
        bar, saving = _progress_bar.progress_bar("Fitting", progress), contextlib.nullcontext()
        if checkpoint is not None:
            saving = Checkpoint.opened(checkpoint, save_seconds, _processes.are_spanned_by(mesh))
        with (
            _timer.timer(max_seconds, saves=checkpoint is not None) as timer_id,
            bar as bar_id,
            saving as saver,
        ):
            yield cls(bar_id, None if traced else timer_id, callback, saver, mesh)

    @property
    def needs_python(self) -> bool:
        """Whether Python must drive the fit. On a mesh, the devices could read different times."""
        return self.callback is not None or self.checkpoint is not None or self.mesh is not None

    def report(self, attempt: Attempt, fraction: Array) -> None:
        if self.bar_id is not None:
            loss = attempt.point.value
            if namespace(attempt.point.x) is not np:
                fraction, loss = max_over_lanes(fraction), -max_over_lanes(-loss)
            _progress_bar.advance(self.bar_id, fraction, loss)

    def timed_ending(self, attempt: Attempt) -> Array:
        if self.timer_id is None:
            return np.int32(Ending.NOT_YET)
        ending = _timer.ending(self.timer_id, attempt.steps)
        # Processes must act together, though their clocks differ.
        return _processes.largest(ending) if _processes.are_spanned_by(self.mesh) else ending
