"""The devices that run a call, and the one copy of each array that they hold."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, Sharding, make_single_device_sharding

from sqnjax.core._types import PyTree
from sqnjax.runtime import _devices
from sqnjax.runtime._traced import traces_in


@dataclasses.dataclass(frozen=True)
class Placement:
    device: Any  # The only device, or the first of the mesh.
    mesh: Mesh | None  # It has one axis, along which the runs are split.
    models_mesh: Mesh | None  # The mesh over which the user's functions split the work of each run.
    platform: str
    _copies: list[tuple[Any, Any]] = dataclasses.field(default_factory=list, compare=False)

    @classmethod
    @contextlib.contextmanager
    def chosen(cls, mesh: Mesh | None, traces: PyTree) -> Iterator["Placement"]:
        """Yields the mesh's devices, else the one that holds the data, else JAX's default.

        Inside the block that device is the default, and no mesh is set that the traces do not use.
        """
        mesh, own = _devices.flat_mesh(mesh), None
        held = [x for x in jax.tree.leaves(traces) if isinstance(x, jax.Array) and x.committed]
        if mesh is None and (used := [x for each in traces_in(traces) for x in each.code.meshes]):
            known = (
                jax.sharding.get_mesh(),
                *used,
                *(getattr(x.sharding, "mesh", None) for x in held),
            )
            own = next((x for x in known if isinstance(x, Mesh) and not x.empty), None)
        device = mesh.devices[0] if mesh else _devices.default_device()
        if mesh is None and held:
            holders: Any = max(held, key=np.size).sharding.addressable_devices
            device = min(holders, key=lambda each: each.id)
        is_usual = device == _devices.default_device()
        as_default = contextlib.nullcontext() if is_usual else jax.default_device(device)
        with _devices.without_set_mesh(own is None), as_default:
            yield cls(device, mesh, own, _devices.platform())

    @property
    def size(self) -> int:
        return self.mesh.size if self.mesh else 1

    @property
    def takes_threads(self) -> bool:
        """Whether chunks can run side by side. Programs that span devices must take turns."""
        return self.mesh is None and self.models_mesh is None

    def without_mesh(self) -> "Placement":
        return dataclasses.replace(self, mesh=None)

    def sharding(self, spec: Any) -> Sharding:
        if self.models_mesh:
            return NamedSharding(self.models_mesh, _devices.SHARED)
        return (
            NamedSharding(self.mesh, spec)
            if self.mesh
            else make_single_device_sharding(self.device)
        )

    def free_bytes(self) -> float:
        """Returns the free memory of each device. The devices of a CPU share theirs."""
        return _devices.free_bytes() / (self.size if self.platform == "cpu" else 1)

    def shared(self, tree: PyTree) -> PyTree:
        """Returns the tree with its arrays on every device. An array is sent there only once."""
        where = self.sharding(_devices.SHARED)

        def placed(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.ndim)
            own = getattr(leaf, "sharding", None)
            if (
                not is_array
                or own == where
                or (self.models_mesh and getattr(own, "mesh", None) == self.models_mesh)
            ):
                return leaf
            for source, copy in self._copies:
                if copy.sharding == where and _is_same(source, leaf):
                    return copy
            self._copies.append((leaf, jax.device_put(leaf, where)))
            return self._copies[-1][1]

        return jax.tree.map(placed, tree)


def _is_same(first: Any, second: Any) -> bool:
    """Returns whether two arrays can share a copy. Each trace converts a NumPy array anew."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return first is second
    return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=True)
