"""Work on every core of a CPU.

XLA and LAPACK can only split single operations among threads, and ours are too small for that.
Programs that are started from different Python threads run side by side.
"""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from sqnjax.runtime import _devices, _programs, _unstable

T = TypeVar("T")
_BRIEF_SECONDS = 0.02
_limiting_blas = threading.Lock()


def count_threads() -> int:
    """Returns one for each core, but just 1 on an accelerator, while tracing, or with `jit` off."""
    if _devices.platform() != "cpu" or _unstable.is_tracing() or _programs.is_jit_disabled():
        return 1
    return _devices.count_cores()


def count_fitting(working_bytes: float) -> int:
    """Returns `count_threads()`, or as many as fit in half the free memory at this much each."""
    return int(np.clip(_devices.free_bytes() / 2 / max(working_bytes, 1), 1, count_threads()))


def map_in_threads(
    work: Callable[[int], T], count: int, *, threads: int, caller_helps: bool = True
) -> list[T]:
    """Returns `work(i)` for each i below `count`, from several threads.

    With `caller_helps`, the calling thread does the first part, and notices Ctrl-C only after it.
    """

    def finish(index: int) -> T:
        with jax.enable_x64(x64):  # Each thread has its own JAX settings.
            result = jax.block_until_ready(work(index))
        jax.effects_barrier()
        return result

    own, x64 = int(caller_helps), jax.enable_x64.value
    others: list[Future[T]] = []
    try:
        others = [_pool(threads).submit(finish, index) for index in range(own, count)]
        return [*map(finish, range(own)), *map(result_of, others)]
    except BaseException:
        for other in others:
            other.cancel()
        _pool.cache_clear()  # The next call must not queue behind abandoned work.
        raise


def result_of(future: Future[T]) -> T:
    """Returns a future's result. It waits in brief spells, so that no signal is missed for long."""
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


class Parts:
    """Sums that are computed in parts, one to a thread. It keeps the programs that do so."""

    def __init__(self, quick: bool) -> None:
        self._quick = quick  # Whether to compile with `quick_options`.
        self._cores = count_threads()
        self._programs: dict[Any, _programs.Compiled] = {}
        self._seconds: dict[Any, float] = {}

    def sum(self, function: Callable[..., Any], arguments: Any, kind: Any, most: int) -> Any:
        """Returns the sum over i of `function(*arguments, (i, k))`, for some k up to `most`.

        Calls of one `kind` differ only in the values of their arrays.
        """
        parts = max(min(self._cores, int(most)), 1)

        def with_part(index: int) -> tuple[Any, ...]:
            return *arguments, (np.int32(index), np.int32(parts))

        if kind not in self._programs:
            self._programs[kind] = _programs.compile_now(function, *with_part(0), quick=self._quick)
        began, program = time.perf_counter(), self._programs[kind]
        helps = self._seconds.get(kind, math.inf) < _BRIEF_SECONDS or _programs.is_jit_disabled()
        if parts == 1 and helps:
            found = [program(*with_part(0))]
        else:
            found = map_in_threads(
                lambda i: program(*with_part(i)), parts, threads=self._cores, caller_helps=helps
            )
        total = jax.tree.map(lambda *leaves: sum(map(np.asarray, leaves)), *found)
        self._seconds[kind] = time.perf_counter() - began
        return total


@functools.lru_cache(maxsize=2)
def _pool(threads: int) -> ThreadPoolExecutor:
    """Returns a pool that lasts between calls, since starting threads can outlast a brief job."""
    return ThreadPoolExecutor(threads)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limits BLAS to one thread. If calls overlap, only the first sets and restores the limit."""
    with contextlib.ExitStack() as stack:
        if _limiting_blas.acquire(blocking=False):
            stack.callback(_limiting_blas.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # loads the LAPACK that jaxlib calls

    return ThreadpoolController()
