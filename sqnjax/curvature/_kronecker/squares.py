"""Sums of squares over a stack of matrices, in a shape that broadcasts against it."""

import math

import jax
import jax.numpy as jnp


def sum_of_squares(stack: jax.Array) -> jax.Array:
    flat = stack.reshape(len(stack), 1, -1)
    return jnp.matmul(flat, flat.mT, precision="highest")


def mean_square(stack: jax.Array) -> jax.Array:
    return sum_of_squares(stack) / math.prod(stack.shape[1:])


def safe_to_square(gradient: jax.Array) -> jax.Array:
    """Returns the gradient, clipped so that its sums of squares stay finite. ∞ becomes NaN."""
    limit = jnp.finfo(gradient.dtype).max ** gradient.dtype.type(1 / 3)
    return jax.lax.clamp(-limit, gradient, limit) + 0 * gradient
