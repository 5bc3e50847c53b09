"""The rows of a step's batch, when the data is seen in shuffled epochs.

An epoch's order is a function of its key, by the swap-or-not shuffle of Hoang, Morris and Rogaway
(2012). So no order is sorted or stored, and a run can resume at any step.
"""

import jax
import jax.numpy as jnp
from jax import lax

_ROUNDS = 24  # Each round separates two given rows with a chance of a half.


def shuffled_rows(key: jax.Array, count: jax.Array, size: int, rows: int) -> jax.Array:
    """Returns the rows of step `count`. A batch may run on from one epoch into the next."""
    unsigned = jax.dtypes.canonicalize_dtype(jnp.uint64)
    seen = count.astype(unsigned) * size + jnp.arange(size, dtype=unsigned)
    epoch, place = (each.astype(jnp.uint32) for each in jnp.divmod(seen, rows))
    words = jax.random.key_data(key)
    seed = _hashed(_hashed(epoch ^ words[0]) + words[1])

    def swap_or_not(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        seed, place = _hashed(carry[0] + 1), carry[1]
        total = seed % rows
        partner = jnp.where(total >= place, total - place, total + rows - place)
        swaps = _hashed(seed + _hashed(jnp.maximum(place, partner))) >> 31 == 1
        return seed, jnp.where(swaps, partner, place)

    return lax.fori_loop(0, _ROUNDS, swap_or_not, (seed, place))[1].astype(jnp.int32)


def _hashed(word: jax.Array) -> jax.Array:
    """Returns MurmurHash3's final mix of a word, which costs a tenth of Threefry."""
    word = (word ^ (word >> 16)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
