"""Vector algebra on pytrees."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._sharding import explicit_mesh
from sqnjax.core._types import Loss, PyTree


def size(tree: PyTree) -> int:
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(tree))


def nbytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def dot(a: PyTree, b: PyTree) -> jax.Array:
    def of_leaves(x: jax.Array, y: jax.Array) -> jax.Array:
        # On Explicit axes, a contraction would have to say how its result is split.
        if explicit_mesh((x, y)):
            return jnp.sum(x * y)
        return jnp.tensordot(x, y, x.ndim, precision="highest")

    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(of_leaves, a, b))))


def squared_norm(tree: PyTree) -> jax.Array:
    real = to_real(tree)
    return dot(real, real)


def quotient(above: Any, below: jax.Array) -> jax.Array:
    """Returns above / below, or 0 where `below` is 0."""
    return jnp.where(below == 0, 0, above / jnp.where(below == 0, 1, below))


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, a, b)


def scale(factor: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, tree)


def add_scaled(tree: PyTree, factor: Any, other: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, tree, scale(factor, other))


def add_compensated(total: PyTree, excess: PyTree, term: PyTree) -> tuple[PyTree, PyTree]:
    """Returns (total + term, lost digits) by Kahan's sum, whose round-off does not accumulate."""
    term = subtract(term, excess)
    grown = jax.tree.map(jnp.add, total, term)
    excess = subtract(subtract(grown, total), term)
    return grown, jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), excess)


def where(condition: jax.Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def conjugate(tree: PyTree) -> PyTree:
    """Turns what `jax.grad` gives for complex leaves into the direction of steepest ascent."""
    return jax.tree.map(jnp.conj, tree)


def strongly_typed(tree: PyTree) -> PyTree:
    """Makes every leaf an array with a dtype of its own, as a loop's carry needs."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def real_dtype(tree: PyTree) -> np.dtype:
    """Returns the real dtype that holds every leaf, and is at least float32."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    wide = any(jnp.issubdtype(d, jnp.inexact) and jnp.finfo(d).bits == 64 for d in dtypes)
    return np.dtype(np.float64 if wide else np.float32)


def coarsest_eps(tree: PyTree) -> float:
    return max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(tree))


def has_complex(tree: PyTree) -> bool:
    return any(map(jnp.iscomplexobj, jax.tree.leaves(tree)))


def to_real(tree: PyTree, dtype: Any = None) -> PyTree:
    """Casts to one real dtype. A complex leaf gains a last axis for its two parts."""
    dtype = dtype or real_dtype(tree)

    def convert(leaf: jax.Array) -> jax.Array:
        parts = jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
        return jnp.asarray(parts, dtype)

    return jax.tree.map(convert, tree)


def from_real(tree: PyTree, like: PyTree) -> PyTree:
    """Undoes `to_real`, to the dtypes of `like`."""

    def convert(leaf: jax.Array, model: jax.Array) -> jax.Array:
        joined = jax.lax.complex(leaf[..., 0], leaf[..., 1]) if jnp.iscomplexobj(model) else leaf
        return joined.astype(jnp.result_type(model))

    return jax.tree.map(convert, tree, like)


def require_inexact(params: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has dtype {dtype}, which has no gradient. "
                "Cast it to a float, or keep it out of params."
            )


def as_params(params: PyTree) -> PyTree:
    params = _checks.readable_leaves("params", params)
    require_inexact(params)
    return strongly_typed(params)


def is_finite(tree: PyTree) -> jax.Array:
    return jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree)))


def as_values(tree: PyTree) -> PyTree:
    """Turns abstract leaves into zeros."""
    return jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x, tree
    )


def value_and_gradient(loss: Loss, params: PyTree, batch: PyTree) -> tuple[jax.Array, PyTree]:
    """Returns the loss and its direction of steepest ascent, for complex parameters too."""
    value, gradient = jax.value_and_grad(lambda p: _checks.one_value(loss(p, batch)))(params)
    return value, conjugate(gradient)
