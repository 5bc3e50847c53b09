"""A progress bar that compiled code can advance."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sqnjax.core import _checks

_open_bars: dict[int, Callable[[float, str], None]] = {}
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
    with Progress(
        *Progress.get_default_columns(), "{task.fields[note]}", console=Console(stderr=True)
    ) as bar:
        task = bar.add_task(description, total=1.0, note="")
        _open_bars[bar_id] = lambda fraction, note: bar.update(task, advance=fraction, note=note)
        try:
            yield np.asarray(bar_id, np.int32)
            jax.effects_barrier()
            bar.update(task, completed=1.0)
        finally:
            del _open_bars[bar_id]


def advance(bar_id: Any, fraction: Any, loss: Any = None) -> None:
    """Reports that this fraction of the work is done, also from compiled code."""
    if not _checks.is_traced(bar_id, fraction, loss):
        _advance_on_host(bar_id, fraction, loss)
    else:
        jax.debug.callback(_advance_on_host, bar_id, fraction, loss)


def _advance_on_host(bar_id: Any, fraction: Any, loss: Any) -> None:
    if move := _open_bars.get(int(bar_id)):
        move(float(fraction), "" if loss is None else f"loss {float(loss):.8g}")
