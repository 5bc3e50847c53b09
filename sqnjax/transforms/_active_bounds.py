"""Finds the weights that a projection holds at a bound, so that whitening can leave them out.

At a constrained minimum, the gradient of such a weight is not zero. Whitening would spread it over
the free weights, and keep them from their own minimum. The cure is the two-metric projection of
Bertsekas (1982): whiten only the free entries, and give the others a step along the gradient.
"""

import jax
import jax.numpy as jnp

# Momenta that differ by less than this share of their size may differ only by round-off.
_SAME_MOMENTUM = 1e-3


def are_active(weights: jax.Array, momentum: jax.Array) -> jax.Array:
    """Returns which entries lie at a bound that a step against the momentum would cross.

    The optimizer is not told of a projection. But clipping leaves a mark that training does not:
    the leaf's least or greatest value is exactly zero, or is shared exactly by entries whose
    momenta differ. Entries with the same momentum too are copies, as from a repeated feature.
    """
    least, greatest = weights.min(), weights.max()

    def are_at(bound: jax.Array) -> jax.Array:
        equal = weights == bound
        low = momentum.min(where=equal, initial=jnp.inf)
        high = momentum.max(where=equal, initial=-jnp.inf)
        momenta_differ = high - low > _SAME_MOMENTUM * abs(high + low)
        return equal & ((bound == 0) | momenta_differ) & (least < greatest)

    return (are_at(least) & (momentum > 0)) | (are_at(greatest) & (momentum < 0))


def with_own_direction(active: jax.Array, momentum: jax.Array, whitened: jax.Array) -> jax.Array:
    """Returns the whitened direction, with momentum / max|momentum| in its active entries.

    A projection undoes that part of the step. If there is none, it moves these entries apart, so
    that they are no longer taken to be at a bound.
    """
    scale = 1 / (abs(momentum).max() + jnp.finfo(momentum.dtype).tiny)
    return jnp.where(active, (scale * momentum).astype(whitened.dtype), whitened)
