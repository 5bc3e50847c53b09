"""The time limit and Ctrl-C, which compiled code can ask about too."""

import contextlib
import dataclasses
import itertools
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._control import max_over_lanes
from sqnjax.fitting._endings import Ending


@dataclasses.dataclass
class _Timer:
    deadline: float
    interrupted: bool = False


_timers: dict[int, _Timer] = {}
_timer_ids = itertools.count()


@contextlib.contextmanager
def timer(max_seconds: float | None) -> Iterator[np.ndarray]:
    """Yields its id. That is an array, so a new timer needs no new compilation."""
    seconds = math.inf
    if max_seconds is not None:
        seconds = _checks.positive("max_seconds", max_seconds, or_zero=True)
    timer_id = next(_timer_ids)
    _timers[timer_id] = _Timer(time.monotonic() + seconds)

    def note_interrupt(*_: Any) -> None:
        # JAX may swallow the exception or wrap it, if it comes inside one of its callbacks.
        interrupt(timer_id)
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    listens = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if listens:
            signal.signal(signal.SIGINT, note_interrupt)
        yield np.asarray(timer_id, np.int32)
    finally:
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        del _timers[timer_id]


@contextlib.contextmanager
def until_interrupted(timer_id: Any) -> Iterator[None]:
    """Ctrl-C leaves the block, and is kept in the timer in place of an exception."""
    try:
        yield
    except KeyboardInterrupt:
        interrupt(timer_id)
    except jax.errors.JaxRuntimeError:
        if not _timers[int(timer_id)].interrupted:
            raise


def interrupt(timer_id: Any) -> None:
    _timers[int(timer_id)].interrupted = True


def is_limited(timer_id: Any) -> bool:
    return _timers[int(timer_id)].deadline < math.inf


def ending(timer_id: Any, steps: Any) -> Any:
    """Why to stop now, or `NOT_YET`. `steps` keeps the compiler from asking only once."""
    if not _checks.is_traced(timer_id, steps):
        return _ending_on_host(timer_id, steps)
    code = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(_ending_on_host, code, timer_id, max_over_lanes(steps))


def _ending_on_host(timer_id: Any, _: Any) -> np.int32:
    found = _timers.get(int(timer_id))
    if found is None or found.interrupted:
        return np.int32(Ending.INTERRUPTED)
    return np.int32(Ending.TIME if time.monotonic() >= found.deadline else Ending.NOT_YET)
