"""Spreads runs over vector lanes, sequential chunks, and parts: one per device or thread."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core._types import PyTree
from sqnjax.runtime import _devices, _programs

_CPU_LARGEST_SHARED_STATE = 2**15  # above this, one run keeps a core busy and fills its cache
_CPU_CHUNK_BYTES = 2**19  # what stays in a core's cache
_COPIES = 6  # of a run's state that may be live at once, measured at a fold of dense BFGS


class Footprint(NamedTuple):
    """The bytes of one run."""

    state: int
    step: int
    result: int
    intermediate: int  # the largest, which the compiler may never store


class Layout(NamedTuple):
    parts: int
    chunks: int  # in each part
    lanes: int

    def arrange(self, inputs: PyTree, lengths: jax.Array) -> tuple[PyTree, jax.Array]:
        """Arranges the inputs part by part. Also returns the place of each.

        Runs of like length share a chunk, so that few lanes idle. Spare lanes get zeros.
        """
        count, slots = len(lengths), self.chunks * self.parts * self.lanes
        ranks = np.arange(slots).reshape(self.chunks, self.parts, self.lanes)
        ranks[1::2] = ranks[1::2, ::-1]  # going back and forth evens out the loads
        order = jnp.argsort(jnp.pad(-lengths, (0, slots - count)))[ranks.swapaxes(0, 1).ravel()]
        arranged = jax.tree.map(lambda leaf: leaf.at[order].get(mode="fill", fill_value=0), inputs)
        return arranged, jnp.argsort(order)[:count]

    def part(self, arranged: PyTree, index: jax.Array | int) -> PyTree:
        size = self.chunks * self.lanes
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * size, size), arranged)

    def map(self, run_one: Callable[[PyTree], PyTree], part: PyTree) -> PyTree:
        return lax.map(run_one, part, batch_size=self.lanes if self.lanes > 1 else None)


def plan_layout(count: int, footprint: Footprint, parts: int, *, uneven: bool) -> Layout:
    """Picks the chunks for `count` runs. Uneven lengths get narrower ones, so fewer lanes idle."""
    per_part, most = -(-count // parts), most_lanes(count, footprint, uneven=uneven)
    chunks = -(-per_part // most)
    return Layout(parts, chunks, -(-per_part // chunks))


def most_lanes(kept: int, footprint: Footprint, *, uneven: bool = False) -> int:
    """How many runs can go side by side, while the results of `kept` runs are held."""
    memory, lane_bytes = _devices.memory_bytes(), max(footprint.state + footprint.step, 1)
    needed = 2 * kept * footprint.result + _COPIES * lane_bytes
    require_memory(needed)
    lane_bytes = max(lane_bytes, footprint.intermediate)
    if _programs.is_jit_disabled():
        chunk_bytes = 0.0  # so that a debugger sees one run's numbers
    elif jax.default_backend() != "cpu":
        chunk_bytes = min(memory - needed, 2**40) / (2 * _COPIES)
    elif footprint.state > _CPU_LARGEST_SHARED_STATE:
        chunk_bytes = 0
    else:
        chunk_bytes = _CPU_CHUNK_BYTES // (4 if uneven else 1)
    return max(int(chunk_bytes // lane_bytes), 1)


def require_memory(needed: float) -> None:
    if needed > (memory := _devices.memory_bytes()):
        gib = min(needed, 10**30) / 2**30  # a larger integer may have no float
        raise MemoryError(
            f"These runs need about {gib:,.1f} GiB, out of {memory / 2**30:,.1f}. "
            "Lower num_runs or batch_size, raise record_every, or use a limited-memory optimizer."
        )
