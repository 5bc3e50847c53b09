"""Solves with the Hessian at a minimum, and tells whether it is positive definite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core._arrays import divide, finite_or_zero
from sqnjax.core._point import Point
from sqnjax.curvature._from_products import conjugate_gradients, estimate_diagonal
from sqnjax.curvature._hessian import MOST_MEASURED, measure, natural_lengths

Linear = Callable[[jax.Array], jax.Array]
_DIRECTIONS_AT_ONCE = 32  # Each direction takes as much memory as a gradient does.
_MOST_BLUR = 0.01  # A relative error this small leaves two good digits.
# This is the limit for each parameter. Exact arithmetic would need one iteration.
_MOST_ITERATIONS = 10


def inverse_of(
    product: Linear, point: Point, held: jax.Array, eps: float
) -> tuple[Linear, jax.Array]:
    """Returns (v ↦ H⁻¹v, whether H is positive definite), on the free coordinates."""
    lengths = natural_lengths(point, jnp.zeros_like(point.x), eps)
    if len(point.x) > MOST_MEASURED:
        return _by_iteration(product, lengths, held, eps)

    def products(directions: jax.Array) -> jax.Array:
        return lax.map(product, directions, batch_size=min(_DIRECTIONS_AT_ONCE, len(directions)))

    basis, findings = measure(products, point, lengths, eps, 3, held)[:2]
    is_definite = findings.complete & ~findings.flat & ~findings.concave.any()
    basis = finite_or_zero(basis)
    return lambda vector: basis @ (vector @ basis), is_definite & (findings.blur < _MOST_BLUR)


def _by_iteration(
    product: Linear, lengths: jax.Array, held: jax.Array, eps: float
) -> tuple[Linear, jax.Array]:
    diagonal = estimate_diagonal(product, 1 / lengths)[0]

    def solved(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        least = eps**1.5 * vector @ divide(vector, diagonal)
        found = conjugate_gradients(
            product,
            lambda residual: divide(residual, diagonal),
            vector,
            lambda solve: solve.remainder <= least,
            _MOST_ITERATIONS * len(vector),
        )
        return found.solution, found.remainder <= least

    def inverse(vector: jax.Array) -> jax.Array:
        solution, is_solved = solved(jnp.where(held, 0, vector))
        return jnp.where(is_solved, solution, jnp.nan)

    # A random right side has a part along any flat direction, which makes the solution huge.
    noise = np.random.default_rng(0).normal(size=len(lengths)).astype(lengths.dtype)
    solution, is_solved = solved(noise * diagonal**0.5)
    is_modest = eps * jnp.linalg.norm(solution * diagonal**0.5) < _MOST_BLUR / len(noise) ** 0.5
    return inverse, is_solved & is_modest & ((diagonal > 0) | held).all()
