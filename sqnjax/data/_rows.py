"""The rows of a data set, on one device or shared among several."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.data import _slicing
from sqnjax.data._slicing import is_shared, map_rows
from sqnjax.runtime import _devices, _threads
from sqnjax.runtime._devices import AXIS, SHARED, SPLIT

_LARGE_BYTES = 2**24  # A smaller array is copied faster than threads start.
_ALIGNMENT = 64  # XLA uses an array in place only if it is aligned to this many bytes.
_GOLDEN = 0.382  # Multiples of this share of the rows spread most evenly over them.


class Rows(NamedTuple):
    own: PyTree  # These rows are split evenly among the devices.
    rest: PyTree  # Every device has the rows that the split leaves over.
    mesh: Mesh | None

    @classmethod
    def place(cls, data: PyTree, mesh: Mesh | None) -> "Rows":
        if mesh is None:
            return cls(jax.tree.map(_to_device, data), None, None)
        even = _slicing.count_rows(data) // mesh.size * mesh.size
        if even == _slicing.count_rows(data):  # Slicing could gather rows that are already split.
            own, rest = data, map_rows(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), data)
        else:
            own, rest = (map_rows(lambda x, s=s: x[s], data) for s in np.s_[:even, even:])
        shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), _specs(own))
        return cls(jax.device_put(own, shardings), rest, mesh)

    @property
    def devices(self) -> int:
        return self.mesh.size if self.mesh else 1

    @property
    def total(self) -> int:
        """The number of rows. With no data, the loss counts as one row."""
        return sum(_slicing.count_rows(part) for part in self[:2] if part is not None) or 1

    def whole(self) -> PyTree:
        if self.mesh is None or not _slicing.count_rows(self.rest):
            return self.own
        return map_rows(lambda *parts: jnp.concatenate(parts), self.own, self.rest)

    def mean(
        self,
        batch_mean: Callable[[PyTree], PyTree],
        chunk: int,
        size: jax.Array,
        part: tuple[Any, Any] = (0, 1),
    ) -> PyTree:
        """Returns the mean over `size` rows, in chunks. With `part` = (i, k), only part i of k.

        `size` is the total, or a multiple of `chunk` times the devices. A smaller sample is the
        start of a larger one, and is spread over the rows as a `batch` is.
        """
        count, everything = _slicing.count_rows(self.own) // self.devices, size == self.total
        chunks = jnp.where(everything, count // chunk, size // (chunk * self.devices))
        begin, end = (chunks * (part[0] + i) // part[1] for i in (0, 1))
        offsets = strides(count, chunk)
        advance = jnp.where(everything, chunk - count, offsets[-1])

        def weighted(batch: PyTree) -> PyTree:
            rows = _slicing.count_rows(batch)
            return jax.tree.map(lambda x: x * (rows / size.astype(x.dtype)), batch_mean(batch))

        def add_left_over(total: PyTree, data: PyTree, first: int) -> PyTree:
            if data is None or _slicing.count_rows(data) == first:
                return total

            def add(total: PyTree) -> PyTree:
                return _trees.add_scaled(total, 1, weighted(map_rows(lambda x: x[first:], data)))

            return lax.cond(everything & (part[0] == 0), add, lambda total: total, total)

        def on_device(own: PyTree) -> PyTree:
            def add_chunk(_: jax.Array, carry: Any) -> Any:
                first, total, excess = carry
                batch = lax.cond(
                    everything,  # Rows in order are copied several times as fast.
                    lambda: _slicing.in_order(own, first, chunk),
                    lambda: _slicing.take(own, (first + offsets[:-1]) % count),
                )
                return (first + advance) % count, *_trees.add_compensated(
                    total, excess, weighted(batch)
                )

            first = lax.fori_loop(0, begin, lambda _, row: (row + advance) % count, 0 * size)
            example = map_rows(lambda leaf: leaf[:chunk], own)
            zero = _trees.zeros_like(jax.eval_shape(weighted, example))
            total = lax.fori_loop(begin, end, add_chunk, (first, zero, zero))[1]
            total = add_left_over(total, own, count // chunk * chunk)
            return lax.psum(total, AXIS) if self.mesh else total

        total = self._on_each(on_device)
        return add_left_over(total, self.rest, 0)

    def batch(self, first: jax.Array, size: int) -> tuple[PyTree, jax.Array]:
        """Returns a batch of `size` rows, and the first row of the next batch."""
        rows = (first + strides(self.total, size)) % self.total
        return self._take(rows[:-1]), rows[-1]

    def _take(self, rows: jax.Array) -> PyTree:
        if self.mesh is None:
            return _slicing.take(self.own, rows)

        def held(leaf: jax.Array, first: jax.Array | int) -> jax.Array:
            """Returns the wanted rows that this part of an array holds, and zeros for the rest."""
            if not len(leaf):
                return jnp.zeros((), leaf.dtype)
            return leaf.at[rows - first].get(mode="fill", fill_value=0, wrap_negative_indices=False)

        def gather(own: jax.Array, rest: jax.Array) -> jax.Array:
            shared = lax.psum(held(own, lax.axis_index(AXIS) * len(own)), AXIS)
            return shared.astype(own.dtype) + held(rest, self.devices * len(own))

        def on_device(own: PyTree) -> PyTree:
            return map_rows(gather, own, self.rest)

        return self._on_each(on_device)

    def _on_each(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        shared = _devices.on_each(self.mesh, function, result=SHARED, argument=_specs(self.own))
        return shared(self.own)


def _specs(data: PyTree) -> PyTree:
    return jax.tree.map(lambda x: SHARED if is_shared(x) else SPLIT, data, is_leaf=is_shared)


def strides(count: int, size: int) -> np.ndarray:
    """Returns the offsets of `size` + 1 rows, in even strides that wrap around `count` rows.

    That meets each row once per lap and spreads every batch evenly over sorted data, with no
    permutation to store. They are kept in (−count, 0], so that adding them cannot overflow.
    """
    stride = next(s for s in range(round(_GOLDEN * count), count + 1) if math.gcd(s, count) == 1)
    return (np.arange(size + 1, dtype=np.int64) * stride % -count).astype(np.int32)


def _to_device(leaf: Any) -> jax.Array:
    """Puts a leaf on the device. A large array is first copied to aligned memory on all cores.

    A CPU device uses an aligned array in place, and copies any other one slowly.
    """
    threads = _threads.count_threads()
    if not isinstance(leaf, np.ndarray) or leaf.nbytes < _LARGE_BYTES or threads == 1:
        return jax.device_put(leaf)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    room = np.empty(leaf.size * dtype.itemsize + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(leaf.shape, dtype, room, offset=-room.ctypes.data % _ALIGNMENT)
    sources, targets = np.array_split(leaf, threads), np.array_split(aligned, threads)
    _threads.map_in_threads(
        lambda i: np.copyto(targets[i], sources[i], "unsafe"), threads, threads=threads
    )
    return jax.device_put(aligned)
