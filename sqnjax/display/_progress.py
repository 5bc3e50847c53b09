"""A progress bar that compiled code can advance."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_open_bars: dict[int, Callable[[float], None]] = {}
_bar_ids = itertools.count()


@contextlib.contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[np.ndarray | None]:
    """Yields a bar_id for `advance`. It is an array, so a new bar needs no new compilation."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar_id = next(_bar_ids)
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task(description, total=1.0)
        _open_bars[bar_id] = lambda fraction: bar.advance(task, fraction)
        try:
            yield np.asarray(bar_id, np.int32)
            jax.effects_barrier()
            bar.update(task, completed=1.0)
        finally:
            del _open_bars[bar_id]


def advance(bar_id: Any, fraction: Any) -> None:
    """Reports that this fraction of the work is done, also from compiled code."""
    if isinstance(bar_id, np.ndarray):
        _advance_on_host(bar_id, fraction)
    elif bar_id is not None:
        jax.debug.callback(_advance_on_host, bar_id, fraction)


def _advance_on_host(bar_id: np.ndarray, fraction: np.ndarray) -> None:
    if move := _open_bars.get(int(bar_id)):
        move(float(fraction))
