"""The loop behind every fit: a pure start and a pure step, driven by Python or by `lax`."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import Array, namespace, repeat_while, update_if
from sqnjax.core._records import History
from sqnjax.core._types import PyTree
from sqnjax.fitting import _timer
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._results import Fit
from sqnjax.fitting._run import Run, first_history, write_record
from sqnjax.fitting._watch import Watch
from sqnjax.runtime import _programs, _threads


class Method(Protocol):
    """A curvature model, a step rule and a sampling, put together. Its functions are pure."""

    @property
    def rules(self) -> Any: ...

    def start(self, run: Run) -> tuple[Run, Any]: ...

    def step(self, run: Run, state: Any) -> tuple[Run, Any]: ...

    def apply_limits(self, run: Run, state: Any) -> Run:
        """Ends the run if it cannot afford another step."""

    def conclude(self, run: Run, state: Any) -> Run:
        """Makes the most of a fit that was stopped from outside."""

    def identify(self, run: Run, state: Any) -> list[Array]:
        """Values of the objective, which show whether a saved state is of this problem."""


class State(NamedTuple):
    run: Run
    method: PyTree
    history: History


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """A fit needs every digit of a product, and mixes flags, counts and floats as NumPy does."""
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For algebra in NumPy, which is as quiet about infinities as JAX's."""
    with _threads.single_threaded_blas(), np.errstate(all="ignore"):
        yield


def fit_every_start(job: Any, *, needs_python: bool = False) -> Fit:
    """`job.fit(index, xp)` for each of `job.starts`: from Python, or compiled as one batch."""
    number, watch = job.starts.number, job.watch
    if _programs.is_tracing():
        return _programs.call(_fit_compiled, job)
    if number is None or needs_python or watch.needs_python:
        with on_host():
            fits = [job.fit(index, np) for index in range(number or 1)]
        return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *fits) if number else fits[0])
    if watch.mesh is not None:  # its devices could get different answers from the timer
        return _programs.call(_fit_compiled, job._replace(watch=watch._replace(timer_id=None)))
    program = _programs.compile_now(_fit_compiled, job)
    with ThreadPoolExecutor(1) as pool:  # this thread stays free to hear Ctrl-C
        running = pool.submit(lambda: jax.block_until_ready(program(job)))
        with _timer.until_interrupted(watch.timer_id):
            _threads.result_of(running)
        return running.result()


def _fit_compiled(job: Any) -> Fit:
    return job.starts.map(lambda index: job.fit(index, jnp))


def drive(
    method: Method, run: Run, records: int, watch: Watch, show: Callable[[Run, History], Fit]
) -> tuple[Run, History]:
    """Steps until the run ends. `show` makes what the callback sees."""

    def advance(state: State) -> State:
        run, inner = method.step(state.run, state.method)
        history = update_if(
            run.answers > state.run.answers,
            lambda history: write_record(history, run.answers, run),
            state.history,
        )
        watch.report(run, (run.sfo_calls - state.run.sfo_calls) / method.rules.max_sfo_calls)
        return State(run, inner, history)

    def timed(state: State) -> State:
        ending = watch.timed_ending(state.run)
        return state._replace(run=state.run.end_if(ending != Ending.NOT_YET, ending))

    run, inner = method.start(run)
    state = State(run, inner, first_history(run, records))
    if namespace(run.point.x) is not np:
        state = repeat_while(lambda state: state.run.going, lambda s: timed(advance(s)), state)
        return state.run, state.history

    if saver := watch.checkpoint:
        state = saver.resumed(method, state)
    with _timer.until_interrupted(watch.timer_id):  # steps are pure, so the last state is whole
        while (state := timed(state)).run.going:
            state = advance(state)
            if watch.callback is not None and watch.callback(show(state.run, state.history)):
                state = state._replace(run=state.run.end_if(True, Ending.CALLBACK))
            if saver:
                saver.save_if_due(method, state, watch.agreed)
    state = timed(state)
    if saver:
        saver.save(method, state)
    stopped = state.run.ending in (Ending.CALLBACK, Ending.TIME, Ending.INTERRUPTED)
    return method.conclude(state.run, state.method) if stopped else state.run, state.history
