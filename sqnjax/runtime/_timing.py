"""Wall-clock time, with compilation apart."""

import time
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Timed(NamedTuple, Generic[T]):
    value: T
    seconds: float
    compile_seconds: float


def timed(compute: Callable[[], T]) -> Timed[T]:
    """Calls `compute` and waits for its arrays. Tracing and lowering count as compilation."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        began = time.perf_counter()
        value = jax.block_until_ready(compute())
        elapsed = time.perf_counter() - began
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)

    compiling, covered = 0.0, 0.0
    for start, end in sorted(spans):  # Nested traces overlap.
        compiling += max(end - max(start, covered), 0)
        covered = max(covered, end)
    return Timed(value, max(elapsed - compiling, 0), compiling)
