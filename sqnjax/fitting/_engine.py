"""The loop behind every fit: a pure start and a pure step, driven by Python or by `lax`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import Array, namespace, norm, repeat_while, update_if
from sqnjax.core._control import max_over_lanes
from sqnjax.core._records import History
from sqnjax.core._types import PyTree
from sqnjax.display import _progress
from sqnjax.fitting._endings import STATUSES, Ending
from sqnjax.fitting._layout import Layout
from sqnjax.fitting._objective import Point
from sqnjax.fitting._results import Fit
from sqnjax.runtime import _programs, _threads


class Run(NamedTuple):
    """What every method keeps up to date."""

    first: Point
    point: Point  # the answer so far
    diagonal: Array  # of the Hessian, when it was last measured; zeros before that
    learning_rate: Array
    steps: Array
    sfo_calls: Array
    answers: Array  # how often the answer has been judged
    ending: Array
    metrics: dict[str, Array]  # for the history, beyond those that every method has

    @classmethod
    def at(cls, first: Point, sfo_calls: Array) -> "Run":
        xp = namespace(first.x)
        run = cls(
            first=first,
            point=first,
            diagonal=xp.zeros_like(first.x),
            learning_rate=xp.ones_like(first.value),
            steps=xp.int32(0),
            sfo_calls=xp.asarray(sfo_calls, int),
            answers=xp.int32(0),
            ending=xp.int32(Ending.NOT_YET),
            metrics={},
        )
        finite = xp.isfinite(first.value) & xp.isfinite(first.gradient).all()
        return run.end_if(~finite, Ending.NOT_FINITE)

    @property
    def going(self) -> Array:
        return self.ending == Ending.NOT_YET

    def spend(self, sfo_calls: Array) -> "Run":
        return self._replace(sfo_calls=self.sfo_calls + sfo_calls)

    def move_to(self, point: Point) -> "Run":
        return self._replace(point=point, answers=self.answers + 1)

    def end_if(self, condition: Array, ending: Array) -> "Run":
        """The first ending stands."""
        xp = namespace(self.point.x)
        return self._replace(ending=xp.int32(xp.where(condition & self.going, ending, self.ending)))


class Method(Protocol):
    """A curvature model, a step rule and a sampling, put together. Both functions are pure."""

    @property
    def rules(self) -> Any: ...

    def start(self, run: Run) -> tuple[Run, Any]: ...

    def step(self, run: Run, state: Any) -> tuple[Run, Any]: ...


class Watch(NamedTuple):
    """What the user sees of a fit."""

    bar_id: Any  # of the progress bar
    callback: Callable[[Fit], Any] | None
    default_budget: bool

    def as_fit(self, run: Run, history: History, layout: Layout) -> Fit:
        xp = namespace(run.point.x)
        unasked = self.default_budget & (run.ending == Ending.BUDGET)
        run = run._replace(ending=xp.int32(xp.where(unasked, Ending.DEFAULT_BUDGET, run.ending)))
        return Fit(
            params=layout.unflatten(run.point.x),
            loss=run.point.value,
            gradient_norm=norm(run.point.gradient),
            steps=run.steps,
            sfo_calls=run.sfo_calls,
            status=xp.asarray(STATUSES)[run.ending],
            history=_write(history, run.answers + (run.steps > 0), run),
        )


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """A fit needs every digit of a product, and mixes flags, counts and floats as NumPy does."""
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


def fit_every_start(job: Any) -> Fit:
    """`job.fit(index, xp)` for each of `job.starts`: from Python where it can, else compiled."""
    if job.starts.number is None and not _programs.is_tracing():
        with _threads.single_threaded_blas(), np.errstate(all="ignore"):
            return jax.device_put(job.fit(0, np))
    if job.watch.callback is not None:
        raise ValueError("callback needs Python to drive the fit. Leave out num_starts, and jit.")
    return _programs.call(_fit_compiled, job)


def _fit_compiled(job: Any) -> Fit:
    return job.starts.map(lambda index: job.fit(index, jnp))


class _State(NamedTuple):
    run: Run
    method: PyTree
    history: History


def drive(
    method: Method, run: Run, records: int, watch: Watch, as_fit: Callable[[Run, History], Fit]
) -> tuple[Run, History]:
    """Steps until the run ends. `as_fit` makes what the callback sees."""
    xp = namespace(run.point.x)

    def advance(state: _State) -> _State:
        run, inner = method.step(state.run, state.method)
        history = update_if(
            run.answers > state.run.answers,
            lambda history: _write(history, run.answers, run),
            state.history,
        )
        if watch.bar_id is not None:
            fraction = (run.sfo_calls - state.run.sfo_calls) / method.rules.max_sfo_calls
            _progress.advance(watch.bar_id, fraction if xp is np else max_over_lanes(fraction))
        if watch.callback is not None:
            run = run.end_if(
                bool(watch.callback(jax.device_put(as_fit(run, history)))), Ending.CALLBACK
            )
        return _State(run, inner, history)

    run, inner = method.start(run)
    history = jax.tree.map(lambda entry: xp.full(records, entry), _record(run))
    state = repeat_while(lambda state: state.run.going, advance, _State(run, inner, history))
    return state.run, state.history


def _record(run: Run) -> History:
    metrics = {
        "loss": run.point.value,
        "gradient_norm": norm(run.point.gradient),
        "learning_rate": run.learning_rate,
        "ending": run.ending,
    }
    return History(run.steps, run.sfo_calls, metrics | run.metrics)


def _write(history: History, index: Array, run: Run) -> History:
    """Sets this record and all later ones. When the room runs out, the last one is rewritten."""
    xp, length = namespace(run.point.x), len(history.steps)
    later = np.arange(length, dtype=np.int32) >= xp.minimum(index, length - 1)
    return jax.tree.map(
        lambda old, new: xp.where(later, xp.asarray(new, old.dtype), old), history, _record(run)
    )
