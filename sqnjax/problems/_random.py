"""Random draws for the paper's problems, whose cheap methods spend most of their time here."""

import math

import jax
import jax.numpy as jnp
from jax import lax


def splitmix64(seed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Returns the first outputs of SplitMix64 (Steele, Lea and Flood, 2014), in 64-bit integers."""
    counts = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    mixed = seed + counts * jnp.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> 31)


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Returns draws from U[0, 1). In float64 they come from SplitMix64, which is far faster."""
    words = jax.random.key_data(key)
    if jnp.result_type(float) != jnp.float64 or words.shape != (2,):
        return jax.random.uniform(key, shape)
    # A key that `split` or `fold_in` made is already a hash. Mixing once more serves `key(0)` too.
    seed = splitmix64((words[0].astype(jnp.uint64) << 32) | words[1].astype(jnp.uint64), ())
    return (splitmix64(seed, shape) >> 11).astype(jnp.int64).astype(float) / 2**53


def subset(draws: jax.Array, n: int) -> jax.Array:
    """Turns k uniform draws into k distinct indices below n, all subsets equally likely.

    This is Floyd's algorithm: index j is uniform up to n − k + j, or that top value if it is taken.
    """
    k = len(draws)
    position = jnp.arange(k, dtype=jnp.int32)
    top = n - k + position
    wanted = jnp.minimum((draws * (top + 1).astype(draws.dtype)).astype(jnp.int32), top)
    first_to_want = jnp.full(n, k, jnp.int32).at[wanted].min(position, mode="promise_in_bounds")
    repeated = first_to_want.at[wanted].get(mode="promise_in_bounds") < position

    def spread(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # An index is also taken if it is the top value that an earlier position fell back on.
        taken = carry[1] | ((wanted >= n - k) & carry[1][jnp.maximum(wanted - (n - k), 0)])
        return jnp.any(taken != carry[1]), taken

    _, taken = lax.while_loop(lambda carry: carry[0], spread, (jnp.bool_(True), repeated))
    return jnp.where(taken, top, wanted)
