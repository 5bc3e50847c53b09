"""Chooses draws by their residuals, for a loss that a few of them carry, as at a shock.

This is the adaptive distribution of Wu, Zhu, Tan, Kartha and Lu (2023). It favours large residuals
without making up for that, so it suits only steps toward a loss of zero.
"""

import jax
import jax.numpy as jnp

from sqnjax.core._types import PyTree
from sqnjax.curvature._jacobian import Residuals

# There are this many candidates for each kept draw. They cost as many calls as the step on it.
POOL = 4


def can_choose(pool: Residuals, like: PyTree, x: jax.Array) -> bool:
    """Returns whether a batch shaped as `like` can be made by picking rows of the larger `pool`.

    Each row must have residuals of its own.
    """
    if len({jax.tree.structure(pool.batch), jax.tree.structure(like)}) > 1:
        return False
    lengths = set(pool.row_counts(x)) - {0}
    leaves = zip(jax.tree.leaves(pool.batch), jax.tree.leaves(like), strict=True)
    grown = {(jnp.shape(a), jnp.shape(b)) for a, b in leaves if jnp.shape(a) != jnp.shape(b)}
    if not grown or not all(a and b and a[1:] == b[1:] for a, b in grown):
        return False
    counts = {(large[0], small[0]) for large, small in grown}
    is_paired = len(counts) == len(dict(counts))  # Leaves of one length must keep the same rows.
    return is_paired and all(rows in lengths and 0 < kept < rows for rows, kept in counts)


def choose(key: jax.Array, pool: PyTree, like: PyTree, squares: dict[int, jax.Array]) -> PyTree:
    """Returns the chosen rows.

    Half of a row's chance follows its residuals, and half is uniform.
    """

    def rows_of(leaf: jax.Array, small: jax.Array) -> jax.Array:
        if jnp.shape(leaf) == jnp.shape(small):
            return leaf
        sizes = jnp.sqrt(squares[len(leaf)])
        noise = jax.random.gumbel(jax.random.fold_in(key, len(leaf)), sizes.shape, sizes.dtype)
        weights = sizes + sizes.mean() + jnp.finfo(sizes.dtype).tiny
        return leaf[jax.lax.top_k(jnp.log(weights) + noise, len(small))[1]]

    return jax.tree.map(rows_of, pool, like)


def carrying_share(squares: dict[int, jax.Array]) -> jax.Array:
    """Returns the share of rows that carry the loss, by Kish's formula.

    It is 1/3 for a Gaussian.
    """
    every = jnp.concatenate(list(squares.values()))
    every /= every.max()
    return jnp.nan_to_num(every.mean() ** 2 / (every**2).mean(), nan=1)
