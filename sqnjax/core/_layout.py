"""Parameters as one real vector."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _trees
from sqnjax.core._arrays import Array, namespace
from sqnjax.core._types import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector. A complex entry takes two places.

    Unlike `ravel_pytree` it also works in NumPy, where nothing has to be compiled.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, params: PyTree) -> "Layout":
        _trees.require_inexact(params)
        if not _trees.size(params):
            raise ValueError("params has no entries to fit. Pass a pytree of float arrays.")
        leaves, structure = jax.tree.flatten(params)
        return cls(structure, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return _trees.real_dtype(self.dtypes)

    @property
    def sizes(self) -> list[int]:
        parts = (2 if dtype.kind == "c" else 1 for dtype in self.dtypes)
        return [math.prod(shape) * count for shape, count in zip(self.shapes, parts, strict=True)]

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def coarsest(self) -> np.dtype:
        """Returns the least precise dtype among the leaves."""
        return max((jnp.finfo(d).dtype for d in self.dtypes), key=lambda d: float(jnp.finfo(d).eps))

    def coarsest_with(self, dtype: np.dtype) -> np.dtype:
        return max(self.coarsest, dtype, key=lambda each: float(jnp.finfo(each).eps))

    @property
    def paths(self) -> list[str]:
        """The path of each leaf, as a user would write it."""
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [f"params{jax.tree_util.keystr(path)}" for path, _ in leaves]

    def name(self, index: Any) -> str:
        """Returns the name of one entry of the vector, such as `params['w'][2, 0]`."""
        ends = np.cumsum(self.sizes)
        leaf = int(np.searchsorted(ends, index, side="right"))
        entry = (index - ends[leaf] + self.sizes[leaf]) // (
            2 if self.dtypes[leaf].kind == "c" else 1
        )
        position = [int(each) for each in np.unravel_index(entry, self.shapes[leaf])]
        return f"{self.paths[leaf]}{position or ''}"

    def flatten(self, params: PyTree, xp: Any) -> Array:
        def entries(leaf: Any, dtype: np.dtype) -> Array:
            leaf = xp.asarray(leaf)
            parts = xp.stack([leaf.real, leaf.imag], axis=-1) if dtype.kind == "c" else leaf
            return parts.ravel().astype(self.dtype)

        return xp.concatenate(list(map(entries, jax.tree.leaves(params), self.dtypes)))

    def unflatten(self, x: Array) -> PyTree:
        def leaf(entries: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
            joined = entries[::2] + 1j * entries[1::2] if dtype.kind == "c" else entries
            return joined.reshape(shape).astype(dtype)

        pieces = namespace(x).split(x, np.cumsum(self.sizes)[:-1])
        return jax.tree.unflatten(self.structure, map(leaf, pieces, self.shapes, self.dtypes))
