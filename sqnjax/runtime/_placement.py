"""The devices that run a call, and the one copy of each array that they hold."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, Sharding, SingleDeviceSharding

from sqnjax.core._types import PyTree
from sqnjax.runtime import _devices


@dataclasses.dataclass(frozen=True)
class Placement:
    device: Any  # the only one, or the first of the mesh
    mesh: Mesh | None  # with one axis, along which the runs are split
    platform: str
    _copies: list[tuple[Any, Any]] = dataclasses.field(default_factory=list, compare=False)

    @classmethod
    @contextlib.contextmanager
    def chosen(cls, mesh: Mesh | None, data: PyTree) -> Iterator["Placement"]:
        """Yields the mesh's devices, else the one that holds the data, else JAX's default.

        Inside the block that device is the default, and no mesh is set.
        """
        mesh = _devices.flat_mesh(mesh)
        held = (x for x in jax.tree.leaves(data) if isinstance(x, jax.Array) and x.committed)
        device = mesh.devices[0] if mesh else _devices.default_device()
        if mesh is None and (largest := max(held, key=np.size, default=None)) is not None:
            device = min(largest.sharding.addressable_devices, key=lambda each: each.id)
        with contextlib.ExitStack() as stack:
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
            if device != _devices.default_device():
                stack.enter_context(jax.default_device(device))
            yield cls(device, mesh, _devices.platform())

    @property
    def size(self) -> int:
        return self.mesh.size if self.mesh else 1

    def without_mesh(self) -> "Placement":
        return dataclasses.replace(self, mesh=None)

    def sharding(self, spec: Any) -> Sharding:
        return NamedSharding(self.mesh, spec) if self.mesh else SingleDeviceSharding(self.device)

    def free_bytes(self) -> float:
        """Returns the free memory of each device. The devices of a CPU share theirs."""
        return _devices.free_bytes() / (self.size if self.platform == "cpu" else 1)

    def shared(self, tree: PyTree) -> PyTree:
        """Returns the tree with its arrays on every device. An array is sent there only once."""
        where = self.sharding(_devices.SHARED)

        def placed(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.ndim)
            if not is_array or getattr(leaf, "sharding", None) == where:
                return leaf
            for source, copy in self._copies:
                if copy.sharding == where and _is_same(source, leaf):
                    return copy
            self._copies.append((leaf, jax.device_put(leaf, where)))
            return self._copies[-1][1]

        return jax.tree.map(placed, tree)


def _is_same(first: Any, second: Any) -> bool:
    """Whether two arrays can share a copy. Each trace converts a NumPy array anew."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return first is second
    return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=True)
