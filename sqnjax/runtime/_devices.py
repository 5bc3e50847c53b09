"""The machine's devices, cores and memory."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sqnjax.runtime import _unstable
from sqnjax.runtime._container import available_on_host, container_limits, room_under_ulimit

AXIS = "sqnjax"
SPLIT, SHARED = PartitionSpec(AXIS), PartitionSpec()


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """Returns the devices of a user's mesh along one axis of our own."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. "
            "For all devices, pass jax.make_mesh((jax.device_count(),), ('devices',))."
        )
    return Mesh(np.ravel(mesh.devices), (AXIS,))


def without_set_mesh(wanted: bool = True) -> Any:
    """Returns a context in which the user's `jax.set_mesh` is undone, so that ours can be used."""
    is_set = wanted and not (jax.sharding.get_abstract_mesh().empty or _unstable.is_tracing())
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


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


def replicated(tree: Any) -> Any:
    """Returns the tree, with each array that is split on an Explicit axis copied to all devices."""

    def whole(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and any((where := jax.typeof(leaf).sharding).spec)):
            return leaf
        own: Any = where if isinstance(leaf, jax.core.Tracer) else leaf.sharding
        return jax.sharding.reshard(leaf, NamedSharding(own.mesh, SHARED))

    return jax.tree.map(whole, tree)


def count_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, container_limits().cores))


def default_device() -> Any:
    """Returns the device on which JAX now makes new arrays."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform() -> str:
    """Returns the kind of the default device: "cpu", "gpu" or "tpu"."""
    return default_device().platform if jax.default_device.value else jax.default_backend()


def memory_bytes() -> float:
    """Returns the memory of the default device, or infinity if it is not known."""
    return (default_device().memory_stats() or {}).get("bytes_limit") or host_bytes()


def host_bytes() -> float:
    """Returns the main memory that this process may use, or infinity if it is not known."""
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, container_limits().memory, room_under_ulimit())


def free_bytes() -> float:
    """Returns the memory of the default device that is not in use."""
    in_use = (default_device().memory_stats() or {}).get("bytes_in_use")
    return min(memory_bytes(), available_on_host()) if in_use is None else memory_bytes() - in_use


@contextlib.contextmanager
def as_memory_error(fix: str) -> Iterator[None]:
    """Turns an allocation that fails, despite our estimates, into a `MemoryError` with a fix."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        if not re.search("RESOURCE_EXHAUSTED|Out of memory|Unable to allocate", str(error)):
            raise
        raise MemoryError(f"The device ran out of memory. {fix}") from error
