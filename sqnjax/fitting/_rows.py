"""The rows of a data set, on one device or shared among several."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding

from sqnjax import _data, _trees
from sqnjax._devices import AXIS, SPLIT
from sqnjax._types import PyTree


class Rows(NamedTuple):
    """As seen from inside the program, where `own` is this device's share."""

    own: PyTree
    rest: PyTree  # the rows left over by an even split; every device has them
    devices: int

    @classmethod
    def place(cls, data: PyTree, mesh: Mesh | None) -> "Rows":
        if mesh is None:
            return cls(data, None, 1)
        even = _data.count_rows(data) // mesh.size * mesh.size
        own, rest = (jax.tree.map(lambda x, s=s: x[s], data) for s in np.s_[:even, even:])
        return cls(jax.device_put(own, NamedSharding(mesh, SPLIT)), rest, mesh.size)

    @property
    def total(self) -> int:
        rest = 0 if self.rest is None else _data.count_rows(self.rest)
        return self.devices * _data.count_rows(self.own) + rest

    def mean(self, batch_mean: Callable[[PyTree], PyTree]) -> PyTree:
        mean = _data.mean_over_rows(batch_mean, self.own)
        if self.rest is None:
            return mean
        mean = lax.psum(_trees.scale(_data.count_rows(self.own) / self.total, mean), AXIS)
        left = _data.count_rows(self.rest)
        return _trees.add_scaled(mean, left / self.total, batch_mean(self.rest)) if left else mean

    def batch(self, first: jax.Array, size: int) -> tuple[PyTree, jax.Array]:
        """`size` rows, and the first row of the next batch.

        Rows are visited in strides of about 0.38 of the data. That meets each row once per lap and
        spreads every batch evenly over sorted data, with no permutation to store.
        """
        count = self.total
        stride = next(s for s in range(round(0.382 * count), count + 1) if math.gcd(s, count) == 1)
        # Kept in (−count, 0], so that adding them cannot overflow.
        offsets = np.arange(size + 1, dtype=np.int64) * stride % -count
        rows = (first + offsets.astype(np.int32)) % count
        return self._take(rows[:-1]), rows[-1]

    def _take(self, rows: jax.Array) -> PyTree:
        if self.rest is None:
            return _data.take(self.own, rows)

        def held(leaf: jax.Array, first: jax.Array | int) -> jax.Array:
            """The rows that lie in `leaf`, and zeros for the others."""
            if not len(leaf):
                return jnp.zeros((), leaf.dtype)
            return leaf.at[rows - first].get(mode="fill", fill_value=0, wrap_negative_indices=False)

        def gather(own: jax.Array, rest: jax.Array) -> jax.Array:
            shared = lax.psum(held(own, lax.axis_index(AXIS) * len(own)), AXIS)
            return shared.astype(own.dtype) + held(rest, self.devices * len(own))

        return jax.tree.map(gather, self.own, self.rest)
