"""What the user sees of a fit, and the ways to stop it from outside."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core._arrays import Array, namespace, norm
from sqnjax.core._control import max_over_lanes
from sqnjax.core._records import History
from sqnjax.display import _progress
from sqnjax.fitting import _timer
from sqnjax.fitting._checkpoint import Checkpoint
from sqnjax.fitting._endings import STATUSES, Ending
from sqnjax.fitting._results import Fit
from sqnjax.fitting._run import Run, write_record
from sqnjax.runtime import _processes, _programs


class Watch(NamedTuple):
    bar_id: Any
    timer_id: Any  # `None` inside a user's `jit`
    callback: Callable[[Fit], Any] | None
    checkpoint: Checkpoint | None
    mesh: Mesh | None
    default_budget: bool

    @property
    def needs_python(self) -> bool:
        timed_on_mesh = self.mesh is not None and _timer.is_limited(self.timer_id)
        return self.callback is not None or self.checkpoint is not None or timed_on_mesh

    def report(self, run: Run, fraction: Array) -> None:
        if self.bar_id is not None:
            loss = run.point.value
            if namespace(run.point.x) is not np:
                fraction, loss = max_over_lanes(fraction), -max_over_lanes(-loss)
            _progress.advance(self.bar_id, fraction, loss)

    def timed_ending(self, run: Run) -> Array:
        if self.timer_id is None:
            return np.int32(Ending.NOT_YET)
        return self.agreed(_timer.ending(self.timer_id, run.steps))

    def agreed(self, decision: Array) -> Array:
        """Processes must act together, though their clocks differ."""
        alone = self.mesh is None or jax.process_count() == 1
        return decision if alone else _processes.largest(decision)

    def as_fit(self, run: Run, history: History, objective: Any) -> Fit:
        """Its parameters lack what is not fitted, which `jit` could not return."""
        xp = namespace(run.point.x)
        unasked = self.default_budget & (run.ending == Ending.BUDGET)
        run = run._replace(ending=xp.int32(xp.where(unasked, Ending.DEFAULT_BUDGET, run.ending)))
        history = write_record(history, run.answers + (run.steps > 0), run)
        if objective.loss.has_aux:
            history = history._replace(
                metrics=history.metrics | {"aux": objective.aux(run.point.x)}
            )
        return Fit(
            params=objective.loss.layout.unflatten(run.point.x),
            loss=run.point.value,
            gradient_norm=norm(run.point.gradient),
            steps=run.steps,
            sfo_calls=run.sfo_calls,
            status=xp.asarray(STATUSES)[run.ending],
            history=history,
        )


@contextlib.contextmanager
def watching(
    *,
    progress: bool,
    callback: Callable[[Fit], Any] | None,
    max_seconds: float | None,
    checkpoint: Any,
    num_starts: int | None,
    mesh: Mesh | None,
    default_budget: bool,
) -> Iterator[Watch]:
    """Checks these arguments of a fit, and starts its clock."""
    wanted = {"callback": callback, "max_seconds": max_seconds, "checkpoint": checkpoint}
    given, traced = [name for name in wanted if wanted[name] is not None], _programs.is_tracing()
    if given and traced:
        raise ValueError(f"{given[0]} needs Python to drive the fit. Call it outside jit and vmap.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the Fit so far, got {callback!r}.")
    if checkpoint is not None and num_starts is not None:
        raise ValueError("A checkpoint holds one start. Leave out num_starts, and loop over keys.")
    with _timer.timer(max_seconds) as timer_id, _progress.progress_bar("Fitting", progress) as bar:
        saver = None if checkpoint is None else Checkpoint(checkpoint)
        yield Watch(bar, None if traced else timer_id, callback, saver, mesh, default_budget)
