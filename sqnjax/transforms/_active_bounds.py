"""Finds the weights that a projection holds at a bound, so that whitening can leave them out.

At a constrained minimum, the gradient of such a weight is not zero. Whitening would spread it over
the free weights, and keep them from their own minimum. The cure is the two-metric projection of
Bertsekas (1982): whiten only the free entries, and give the others a step along the gradient.
"""

import jax
import jax.numpy as jnp

# Momenta that differ by less than this share of their size may differ only by round-off.
_SAME_MOMENTUM = 1e-3


def may_be_clipped(weights: jax.Array) -> jax.Array:
    """Returns whether a leaf could have an entry at a bound. It is a quick first test."""
    least, greatest = weights.min(), weights.max()
    at_the_ends = ((weights == least) | (weights == greatest)).sum(dtype=jnp.int32)
    return (least < greatest) & ((least == 0) | (greatest == 0) | (at_the_ends > 2))


def direction_at_bounds(weights: jax.Array, momentum: jax.Array) -> jax.Array:
    """Returns momentum / max|momentum| in the entries that a bound holds, and zero in the others.

    The optimizer is not told of a projection. But clipping leaves a mark that training does not:
    the leaf's least or greatest value is exactly zero, or is shared exactly by entries whose
    momenta differ. Entries with the same momentum too are copies, as from a repeated feature.

    A projection undoes the step along this direction. If there is none, the step moves these
    entries apart, so that they are no longer taken to be at a bound.
    """
    least, greatest = weights.min(), weights.max()

    def are_at(bound: jax.Array) -> jax.Array:
        equal = weights == bound
        low = momentum.min(where=equal, initial=jnp.inf)
        high = momentum.max(where=equal, initial=-jnp.inf)
        momenta_differ = high - low > _SAME_MOMENTUM * abs(high + low)
        return equal & ((bound == 0) | momenta_differ) & (least < greatest)

    are_held = (are_at(least) & (momentum > 0)) | (are_at(greatest) & (momentum < 0))
    return jnp.where(are_held, momentum, 0) / (abs(momentum).max() + jnp.finfo(momentum.dtype).tiny)
