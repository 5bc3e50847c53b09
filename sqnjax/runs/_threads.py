"""Gives each CPU core its own share of the runs.

XLA and LAPACK can only split single operations among threads, and a step's are too small for that.
Programs that are started from different Python threads run side by side.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from threadpoolctl import ThreadpoolController

from sqnjax import _devices
from sqnjax._compile import compile_ahead

_BRIEF_BYTES = 2**28  # working memory times steps: some tens of milliseconds
_limiting_blas = threading.Lock()


def count_threads() -> int:
    """One per core, or just one on an accelerator or inside `jit`, `vmap` and the like."""
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    on_cpu = jax.default_backend() == "cpu"
    return _devices.count_cores() if on_cpu and get_opaque_trace_state() == untransformed else 1


def call_in_threads(
    function: Callable[..., Any], *arguments: Any, threads: int, steps: int
) -> list[Any]:
    """Compiles once, and returns `function(*arguments, thread)` for each thread."""
    program, working_bytes = compile_ahead(function, *arguments, last=np.int32(0))

    def work(thread: int) -> Any:
        result = jax.block_until_ready(program(np.int32(thread)))
        jax.effects_barrier()
        return result

    room = _devices.memory_bytes() / 2 / max(working_bytes, 1)
    # The caller starts a brief job's first share itself, but stays free for Ctrl-C in a long one.
    own = int(steps * working_bytes < _BRIEF_BYTES)
    try:
        with _single_threaded_blas():
            others = _pool(int(np.clip(room, 1, threads))).map(work, range(own, threads))
            return [*map(work, range(own)), *others]
    except BaseException:
        _pool.cache_clear()  # the next call must not queue behind abandoned work
        raise


@functools.lru_cache(maxsize=1)
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept between calls, because starting threads can take longer than a brief job."""
    return ThreadPoolExecutor(threads)


@contextlib.contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """Of calls that overlap only the first sets the limit, so that the old one is restored."""
    with contextlib.ExitStack() as stack:
        if _limiting_blas.acquire(blocking=False):
            stack.callback(_limiting_blas.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # loads the LAPACK that jaxlib calls

    return ThreadpoolController()
