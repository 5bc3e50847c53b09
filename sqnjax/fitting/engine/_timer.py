"""The time limit and Ctrl-C, which compiled code can ask about too."""

import contextlib
import dataclasses
import math
import signal
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._control import max_over_lanes
from sqnjax.fitting.engine._endings import Ending
from sqnjax.runtime import _signals
from sqnjax.runtime._registry import lookup, registered

_INSISTENT = 3  # After this many presses of Ctrl-C, even a fit that is being saved is given up.


@dataclasses.dataclass
class _Timer:
    deadline: float
    interrupted: bool = False
    presses: int = 0
    has_work: bool = False  # This is true while an exception would lose finished work.


@contextlib.contextmanager
def timer(max_seconds: float | None, *, saves: bool) -> Iterator[np.ndarray]:
    """Yields a new timer's id.

    If the fit `saves`, SIGTERM first stops the fit, then the process.
    """
    seconds = math.inf
    if max_seconds is not None:
        seconds = _checks.positive("max_seconds", max_seconds, or_zero=True)
    started = _Timer(time.monotonic() + seconds)

    def note_interrupt() -> None:
        # JAX may swallow the exception or wrap it, if it comes inside one of its callbacks.
        started.interrupted, started.presses = True, started.presses + 1
        if not started.has_work or started.presses >= _INSISTENT:
            raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if saves:
            stack.enter_context(_signals.termination_put_off(note_interrupt))
        stack.enter_context(_signals.handling(signal.SIGINT, note_interrupt))
        yield stack.enter_context(registered(started))


@contextlib.contextmanager
def until_interrupted(timer_id: Any) -> Iterator[None]:
    """Lets Ctrl-C leave the block, and notes it in the timer in place of raising an exception.

    After the block, Ctrl-C is only noted.
    """
    running = lookup(timer_id)
    try:
        running.has_work = False
        yield
    except KeyboardInterrupt:
        running.interrupted = True
    except jax.errors.JaxRuntimeError:
        if not running.interrupted:
            raise
    finally:
        running.has_work = True


def ending(timer_id: Any, steps: Any) -> Any:
    """Returns the reason to stop now, or `NOT_YET`.

    `steps` makes compiled code ask at every step.
    """
    if not _checks.is_traced(timer_id, steps):
        return _ending_on_host(timer_id, steps)
    code = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(_ending_on_host, code, timer_id, max_over_lanes(steps))


def _ending_on_host(timer_id: Any, _: Any) -> np.int32:
    found = lookup(timer_id)
    if found is None or found.interrupted:
        return np.int32(Ending.INTERRUPTED)
    return np.int32(Ending.TIME if time.monotonic() >= found.deadline else Ending.NOT_YET)
