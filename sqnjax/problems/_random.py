"""Random draws for the paper's problems, whose cheap methods spend most of their time here."""

import math

import jax
import jax.numpy as jnp
from jax import lax

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def threefry(key: jax.Array, counters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 (Salmon et al., 2011) of the blocks (0, counter).

    These are the bits of JAX's default generator. On a CPU that one runs as a loop over whole
    arrays; unrolled, it fuses with whatever uses the bits and is several times faster.
    """
    words = jax.random.key_data(key)
    schedule = (words[0], words[-1], words[0] ^ words[-1] ^ jnp.uint32(0x1BD11BDA))
    left, right = jnp.broadcast_to(schedule[0], counters.shape), counters + schedule[1]
    for index in range(20):
        rotation = _ROTATIONS[index % 8]
        left += right
        right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        if index % 4 == 3:
            injection = index // 4 + 1
            left += schedule[injection % 3]
            right += schedule[(injection + 1) % 3] + jnp.uint32(injection)
    return left, right


def bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    left, right = threefry(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))
    return left ^ right


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Uniform on (0, 1), with 32 random bits each."""
    return (lax.bitcast_convert_type(bits(key, shape), jnp.int32).astype(float) + 0.5) / 2**32 + 0.5


def subset(draws: jax.Array, n: int) -> jax.Array:
    """Turns k uniform draws into k distinct indices below n, all subsets equally likely.

    This is Floyd's algorithm: index j is uniform up to n − k + j, or that top value if it is taken.
    """
    k = len(draws)
    position = jnp.arange(k, dtype=jnp.int32)
    top = n - k + position
    wanted = jnp.minimum((draws * (top + 1).astype(draws.dtype)).astype(jnp.int32), top)
    earlier = position[:, None] < position[None]
    repeated = jnp.any(earlier & (wanted[:, None] == wanted[None]), axis=0)

    def spread(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # An index is also taken if it is the top value that an earlier position fell back on.
        taken = carry[1] | ((wanted >= n - k) & carry[1][jnp.maximum(wanted - (n - k), 0)])
        return jnp.any(taken != carry[1]), taken

    _, taken = lax.while_loop(lambda carry: carry[0], spread, spread((jnp.bool_(True), repeated)))
    return jnp.where(taken, top, wanted)
