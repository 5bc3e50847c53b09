"""Gives each CPU core its own share of the runs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sqnjax import _devices, _threads
from sqnjax._compile import compile_ahead

_BRIEF_BYTES = 2**28  # working memory times steps: some tens of milliseconds


def call_in_threads(
    function: Callable[..., Any], *arguments: Any, threads: int, steps: int
) -> list[Any]:
    """Compiles once, and returns `function(*arguments, thread)` for each thread."""
    program, working_bytes = compile_ahead(function, *arguments, last=np.int32(0))
    room = _devices.memory_bytes() / 2 / max(working_bytes, 1)
    with _threads.single_threaded_blas():
        return _threads.map_in_threads(
            lambda thread: program(np.int32(thread)),
            threads,
            threads=int(np.clip(room, 1, threads)),
            caller_helps=steps * working_bytes < _BRIEF_BYTES,
        )
