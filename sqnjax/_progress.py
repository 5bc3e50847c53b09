"""A progress bar that compiled code can advance."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_open_bars: dict[int, Callable[[float], None]] = {}
_tickets = itertools.count()


@contextlib.contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[np.ndarray | None]:
    """Yields a ticket for `advance`. It is an array, so a new bar needs no new compilation."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    ticket = next(_tickets)
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task(description, total=1.0)
        _open_bars[ticket] = lambda share: bar.advance(task, share)
        try:
            yield np.asarray(ticket, np.int32)
            jax.effects_barrier()
            bar.update(task, completed=1.0)
        finally:
            del _open_bars[ticket]


def advance(ticket: Any, share: Any) -> None:
    """Reports that this share of the work is done, also from compiled code."""
    if isinstance(ticket, np.ndarray):
        _advance_on_host(ticket, share)
    elif ticket is not None:
        jax.debug.callback(_advance_on_host, ticket, share)


def _advance_on_host(ticket: np.ndarray, share: np.ndarray) -> None:
    if move := _open_bars.get(int(ticket)):
        move(float(share))
