"""The convex problem of the paper's Table 1."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _trees
from sqnjax.core._control import apart_from_reduction
from sqnjax.problems import _random


class NoisyQuadratic(NamedTuple):
    """F(x, ξ) = ½ xᵀ(A + A diag ξ)x − bᵀx with A diagonal and ξ ~ U[−0.1, 0.1]ⁿ, from x₁ = 0.

    Attributes:
        diagonal: The diagonal of A.
        b: The linear term.
    """

    diagonal: jax.Array
    b: jax.Array

    def init(self, key: jax.Array) -> jax.Array:
        return jnp.zeros_like(self.b)

    def sample(self, key: jax.Array, batch_size: int) -> jax.Array:
        return (0.2 * _random.uniform(key, (batch_size, len(self.b))) - 0.1).astype(self.b.dtype)

    def loss(self, x: jax.Array, batch: jax.Array) -> jax.Array:
        return x @ (self.gradient(x, batch) - self.b) / 2

    def gradient(self, x: jax.Array, batch: jax.Array) -> jax.Array:
        # XLA's reduction over a short leading axis is many times slower than plain additions.
        noise = sum(batch) / len(batch) if len(batch) <= 16 else batch.mean(axis=0)
        return self.diagonal * (1 + noise) * x - self.b

    @property
    def solution(self) -> jax.Array:
        """The minimum x* = A⁻¹b."""
        return self.b / self.diagonal

    def gradient_norm(self, x: jax.Array) -> jax.Array:
        """Returns ‖∇f(x)‖, without noise."""
        return jnp.linalg.norm(self.diagonal * x - self.b)

    def within(self, tolerance: float) -> Callable[[jax.Array], jax.Array]:
        """Returns the paper's stopping rule for `run`: ‖x − x*‖ / max(1, ‖x*‖) ≤ tolerance."""
        solution, tolerance = self.solution, _checks.positive("tolerance", tolerance)
        radius = tolerance * jnp.maximum(1, jnp.linalg.norm(solution))
        return jax.tree_util.Partial(_is_within, solution, radius)


def _is_within(centre: jax.Array, radius: jax.Array, x: jax.Array) -> jax.Array:
    return _trees.squared_norm(apart_from_reduction(x - centre)) <= radius**2


def noisy_quadratic(key: jax.Array, n: int, *, spectrum: Sequence[float]) -> NoisyQuadratic:
    """Draws an instance: b ~ U[0, 1]ⁿ, and each diagonal entry of A uniformly from `spectrum`.

    Args:
        key: A JAX random key.
        n: The dimension.
        spectrum: The set S of positive eigenvalues.
    """
    n = _checks.whole("n", n)
    values = [_checks.positive("each value in spectrum", value) for value in spectrum]
    if not values:
        raise ValueError("spectrum is empty. Pass the eigenvalues to draw from, such as (0.1, 1).")
    diagonal_key, b_key = jax.random.split(_checks.random_key(key))
    diagonal = jax.random.choice(diagonal_key, jnp.asarray(values, float), (n,))
    return NoisyQuadratic(diagonal, jax.random.uniform(b_key, (n,)))
