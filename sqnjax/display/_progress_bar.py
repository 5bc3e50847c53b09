"""A progress bar that compiled code can advance."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sqnjax.core import _checks
from sqnjax.runtime._registry import lookup, registered


@contextlib.contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[np.ndarray | None]:
    """Shows a progress bar during the block, and yields its id for `advance`."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    columns: Any = *Progress.get_default_columns(), "{task.fields[note]}"
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(description, total=1.0, note="")
        with registered(functools.partial(bar.update, task)) as bar_id:
            yield bar_id
            jax.effects_barrier()
            bar.update(task, completed=1.0)


def advance(bar_id: Any, fraction: Any, loss: Any = None) -> None:
    """Reports that this fraction of the work is done, also from compiled code."""
    if not _checks.is_traced(bar_id, fraction, loss):
        _advance_on_host(bar_id, fraction, loss)
    else:
        jax.debug.callback(_advance_on_host, bar_id, fraction, loss)


def _advance_on_host(bar_id: Any, fraction: Any, loss: Any) -> None:
    if update := lookup(bar_id):
        update(advance=float(fraction), note="" if loss is None else f"loss {float(loss):.8g}")
