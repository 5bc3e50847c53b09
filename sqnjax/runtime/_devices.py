"""What the machine offers."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from sqnjax.runtime._container import container_limits, room_under_ulimit

AXIS = "sqnjax"
SPLIT, SHARED = PartitionSpec(AXIS), PartitionSpec()


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The devices of a user's mesh along one axis of our own."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. "
            "For all devices, pass jax.make_mesh((jax.device_count(),), ('devices',))."
        )
    return Mesh(np.ravel(mesh.devices), (AXIS,))


def on_each(
    mesh: Mesh | None,
    function: Callable[[Any], Any],
    *,
    result: PartitionSpec,
    argument: Any = SPLIT,
) -> Callable[[Any], Any]:
    """Makes every device call `function` on its part of the leading axis."""
    if mesh is None:
        return function
    return jax.shard_map(
        function, mesh=mesh, in_specs=(argument,), out_specs=result, check_vma=False
    )


def count_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, container_limits().cores))


def memory_bytes() -> float:
    """The memory of the default device, or infinity if it is not known."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, container_limits().memory, room_under_ulimit())


@contextlib.contextmanager
def as_memory_error(fix: str) -> Iterator[None]:
    """For an allocation that fails though the estimates had allowed it."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not any(each in str(error) for each in ("RESOURCE_EXHAUSTED", "Out of memory")):
            raise
        raise MemoryError(f"The device ran out of memory. {fix}") from error
