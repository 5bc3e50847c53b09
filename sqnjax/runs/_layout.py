"""Spreads runs over vector lanes, sequential chunks and devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from sqnjax import _devices
from sqnjax._types import PyTree

_CPU_LARGEST_SHARED_STATE = 2**15  # above this, one run keeps a core busy and fills its cache
_CPU_CHUNK_BYTES = 2**18  # XLA splits wider chunks among threads, which measures slower
_COPIES = 6  # of a run's state that may be live at once, measured at a fold of dense BFGS


class Footprint(NamedTuple):
    """The bytes of one run."""

    state: int
    step: int
    result: int


class Layout(NamedTuple):
    chunks: int  # on each device
    lanes: int
    mesh: Mesh | None

    @property
    def devices(self) -> int:
        return self.mesh.size if self.mesh else 1

    def map(
        self, run_one: Callable[[PyTree], PyTree], inputs: PyTree, lengths: jax.Array
    ) -> tuple[PyTree, jax.Array]:
        """Applies `run_one` to each input. Returns the results and where each input's result is.

        Runs of like length share a chunk, so that few lanes idle. Spare lanes get zeros as input.
        """
        count, slots = len(lengths), self.chunks * self.devices * self.lanes
        ranks = np.arange(slots).reshape(self.chunks, self.devices, self.lanes)
        ranks[1::2] = ranks[1::2, ::-1]  # dealing back and forth evens out the devices' loads
        order = jnp.argsort(jnp.pad(-lengths, (0, slots - count)))[ranks.swapaxes(0, 1).ravel()]

        def arrange(leaf: jax.Array) -> jax.Array:
            return leaf.at[order].get(mode="fill", fill_value=0)

        def on_device(inputs: PyTree) -> PyTree:
            return lax.map(run_one, inputs, batch_size=self.lanes if self.lanes > 1 else None)

        run_all = _devices.on_each(self.mesh, on_device, result=_devices.SPLIT)
        return run_all(jax.tree.map(arrange, inputs)), jnp.argsort(order)[:count]


def plan_layout(count: int, footprint: Footprint, mesh: Mesh | None) -> Layout:
    """Picks the chunks for `count` runs."""
    memory, lane_bytes = _devices.memory_bytes(), max(footprint.state + footprint.step, 1)
    needed = 2 * count * footprint.result + _COPIES * lane_bytes
    if needed > memory:
        raise MemoryError(
            f"These runs need about {needed / 2**30:,.1f} GiB, out of {memory / 2**30:,.1f}. "
            "Lower num_runs or batch_size, raise record_every, or use a limited-memory optimizer."
        )
    if jax.default_backend() != "cpu":
        chunk_bytes = min(memory - needed, 2**40) / (2 * _COPIES)
    elif footprint.state > _CPU_LARGEST_SHARED_STATE:
        chunk_bytes = 0
    else:
        chunk_bytes = _CPU_CHUNK_BYTES
    per_device = -(-count // (mesh.size if mesh else 1))
    chunks = -(-per_device // max(int(chunk_bytes // lane_bytes), 1))
    return Layout(chunks, -(-per_device // chunks), mesh)
