"""What the machine offers."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from sqnjax.runtime._container import container_limits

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
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), container_limits().memory)
