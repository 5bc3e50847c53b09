"""Lets work be saved when a scheduler ends the process with SIGTERM."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def handling(number: signal.Signals, handler: Callable[[], None]) -> Iterator[None]:
    """Handles a signal in the block, unless the program does or this is not the main thread."""
    usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (in_main_thread and signal.getsignal(number) is usual) or _is_caught_in_c(number):
        yield
        return
    signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        signal.signal(number, usual)


def _is_caught_in_c(number: signal.Signals) -> bool:
    """Returns whether a library, such as `jax.distributed`, has a handler outside Python."""
    installed = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return signal.getsignal(number) is signal.SIG_DFL and installed(number) is not None


@contextlib.contextmanager
def termination_put_off(interrupt: Callable[[], None]) -> Iterator[None]:
    """Delays SIGTERM until the block has been left, and calls `interrupt` when it arrives."""
    received: list[Any] = []

    def note() -> None:
        received.append(signal.SIGTERM)
        interrupt()

    try:
        with handling(signal.SIGTERM, note):
            yield
    finally:
        if received:
            signal.raise_signal(signal.SIGTERM)
