"""The step of the leaves that a projection holds back, for which P would lead to a wrong point.

Such a leaf leaves the model, as a frozen one does, and takes a step of AdaMax (Kingma and Ba, 2015)
at the ceiling. Under a constraint other than bounds, all its entries share one rate.
"""

import jax
import jax.numpy as jnp

from sqnjax.core._trees import quotient
from sqnjax.curvature._kronecker.stacks import Stacks
from sqnjax.transforms._projections import Metric

# The largest gradients only set a scale, so 16 bits do, which keeps the state within its limit.
LARGEST_DTYPE = jnp.bfloat16
_LARGEST_DECAY = 0.99  # A slower decay would be lost in the rounding to those bits.


def with_gradient(largest: Stacks, gradient: Stacks) -> Stacks:
    """Returns each entry's largest recent gradient."""

    def of_stack(old: jax.Array, g: jax.Array) -> jax.Array:
        return jnp.maximum(_LARGEST_DECAY * old.astype(g.dtype), abs(g)).astype(old.dtype)

    return jax.tree.map(of_stack, largest, gradient)


def direction(metrics: Stacks, gradient: Stacks, largest: Stacks, sizes: Stacks) -> Stacks:
    """Returns size × g / (the largest recent |g|), which is right under each leaf's `Metric`."""
    are_shared = jax.tree.map(lambda metric: metric == Metric.SCALAR, metrics)

    def shared(own: Stacks) -> Stacks:
        most = jnp.stack([jnp.where(are_shared[x], own[x], 0).max() for x in own]).max()
        return {name: jnp.where(are_shared[name], most, each) for name, each in own.items()}

    return jax.tree.map(
        lambda g, most, size: size * quotient(g, most.astype(g.dtype)),
        gradient,
        shared(largest),
        shared(sizes),
    )
