"""The loop behind every fit: a pure start and a pure step, driven by Python or by `lax`."""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._arrays import namespace, norm, repeat_while, update_if
from sqnjax.core._records import History
from sqnjax.fitting.engine import _timer
from sqnjax.fitting.engine._attempt import Attempt, first_history, write_record
from sqnjax.fitting.engine._endings import STATUSES, Ending
from sqnjax.fitting.engine._fit import Fit
from sqnjax.fitting.engine._method import Method, State
from sqnjax.fitting.engine._starts import Start, Starts
from sqnjax.fitting.engine._watch import Watch
from sqnjax.runtime import _devices, _programs, _threads, _unstable

# A fit ends after this many steps in a row that cost nothing, so that the budget bounds every fit.
# No method needs as many to change course.
_MOST_FREE_STEPS = 8


@contextlib.contextmanager
def arithmetic(mesh: jax.sharding.Mesh | None = None) -> Iterator[None]:
    """Sets full precision for matrix products, and NumPy's rules for mixing dtypes, in the block.

    If it has a `mesh`, that takes the place of any that the user has set.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        _devices.without_set_mesh(mesh is not None),
    ):
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Sets up the block for algebra in NumPy: one BLAS thread, and no warnings of infinities."""
    with _threads.single_threaded_blas(), np.errstate(all="ignore"):
        yield


def solve(method: Method, starts: Starts, watch: Watch) -> Fit:
    """Fits every start: one after another from Python, or compiled as one batch."""
    if watch.checkpoint and starts.number is not None:
        raise ValueError("A checkpoint holds one start. Leave out num_starts, and loop over keys.")
    if _unstable.is_tracing():
        return _programs.call(_fit_compiled, method, starts, watch)
    if (number := starts.number) is None or method.objective.needs_python or watch.needs_python:
        with on_host():
            each = (Start(starts, index, np) for index in range(number or 1))
            fits = [_fit_from_python(method, start, watch) for start in each]
        return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *fits) if number else fits[0])
    program = _programs.compile_now(
        _fit_compiled, method, starts, watch, quick=method.objective.is_light
    )
    with ThreadPoolExecutor(1) as pool:  # The main thread stays free to notice Ctrl-C.
        running = pool.submit(lambda: jax.block_until_ready(program(method, starts, watch)))
        with _timer.until_interrupted(watch.timer_id):
            _threads.result_of(running)
        return running.result()


def _fit_compiled(method: Method, starts: Starts, watch: Watch) -> Fit:
    def fit(index: jax.Array | int) -> Fit:
        attempt, inner, history, _ = repeat_while(
            lambda state: state.attempt.going,
            lambda state: _timed(watch, _advanced(method, watch, state)),
            _started(method, Start(starts, index, jnp)),
        )
        return _as_fit(method, method.conclude(attempt, inner), history)

    return fit(0) if starts.number is None else jax.vmap(fit)(jnp.arange(starts.number))


def _fit_from_python(method: Method, start: Start, watch: Watch) -> Fit:
    state, timed = _started(method, start), functools.partial(_timed, watch)
    if saver := watch.checkpoint:
        state = saver.resumed(method, state)
    # Steps are pure, so an interrupt leaves the last state whole.
    with _timer.until_interrupted(watch.timer_id):
        while (state := timed(state)).attempt.going:
            state = _advanced(method, watch, state)
            if watch.callback is not None and watch.callback(_so_far(method, state)):
                state = state._replace(attempt=state.attempt.end_if(True, Ending.CALLBACK))
            if saver:
                saver.save_if_due(method, state)
    state = timed(state)
    if saver:
        saver.save(method, state)
    attempt = state.attempt._replace(ending=np.int32(Ending.INTERRUPTED))
    with _timer.until_interrupted(watch.timer_id):
        attempt = method.conclude(state.attempt, state.method)
    return _as_fit(method, attempt, state.history)


def _started(method: Method, start: Start) -> State:
    attempt, inner = method.start(start)
    attempt = method.apply_limits(attempt, inner)
    return State(attempt, inner, first_history(attempt, method.limits.records), start.xp.int32(0))


def _advanced(method: Method, watch: Watch, old: State) -> State:
    attempt, inner = method.step(old.attempt, old.method)
    attempt = method.apply_limits(attempt, inner)
    free_steps = (old.free_steps + 1) * (attempt.sfo_calls == old.attempt.sfo_calls)
    attempt = attempt.end_if(free_steps >= _MOST_FREE_STEPS, Ending.NO_PROGRESS)
    record = functools.partial(write_record, index=attempt.answers, attempt=attempt)
    watch.report(attempt, (attempt.sfo_calls - old.attempt.sfo_calls) / method.limits.max_sfo_calls)
    history = update_if(attempt.answers > old.attempt.answers, record, old.history)
    return State(attempt, inner, history, free_steps)


def _timed(watch: Watch, state: State) -> State:
    ending = watch.timed_ending(state.attempt)
    return state._replace(attempt=state.attempt.end_if(ending != Ending.NOT_YET, ending))


def _so_far(method: Method, state: State) -> Fit:
    # A compiled program moves its arguments to the device ten times as fast as `device_put` does.
    fit = _programs.call(_unchanged, _as_fit(method, state.attempt, state.history), quick=True)
    return fit._replace(params=method.objective.loss.fixed.join(fit.params))


def _unchanged(fit: Fit) -> Fit:
    return fit


def _as_fit(method: Method, attempt: Attempt, history: History) -> Fit:
    """Returns the attempt as a `Fit`, less the model's fixed parts, which `jit` cannot return."""
    xp, point, loss = namespace(attempt.point.x), attempt.point, method.objective.loss
    unasked = method.limits.is_default & (attempt.ending == Ending.BUDGET)
    ending = xp.int32(xp.where(unasked, Ending.DEFAULT_BUDGET, attempt.ending))
    last = attempt.answers + (attempt.steps > 0)
    history = write_record(history, last, attempt._replace(ending=ending))
    metrics = history.metrics | ({"aux": method.objective.aux(point.x)} if loss.has_aux else {})
    unknown = np.nan if loss.function is None else 1
    return Fit(
        params=loss.layout.unflatten(point.x),
        loss=point.value * unknown,
        gradient_norm=norm(point.gradient),
        steps=attempt.steps,
        sfo_calls=attempt.sfo_calls,
        status=xp.asarray(STATUSES)[ending],
        history=history._replace(metrics=metrics | {"loss": metrics["loss"] * unknown}),
    )
