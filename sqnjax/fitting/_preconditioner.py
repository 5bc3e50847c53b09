"""The curvature behind `minimize`: damped L-BFGS over a diagonal H₀ that learns the scales."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.curvature._damping import powell_weight
from sqnjax.curvature._memory import Memory

_LEAST_CURVATURE, _MOST_CURVATURE = 0.2, 100.0  # that one pair may claim, relative to the model's
_SAME_SCALE = 3.0  # rescaling coordinates that differ by less does more harm than good


class Preconditioner(NamedTuple):
    """H₀ = diag(scales) / γ."""

    memory: Memory
    scales: jax.Array
    gamma: jax.Array

    @classmethod
    def start(cls, x: jax.Array, gradient: jax.Array, memory_size: int) -> "Preconditioner":
        """A full step would move x by its own length, or by 1 if that is more."""
        gamma = jnp.linalg.norm(gradient) / jnp.maximum(jnp.linalg.norm(x), 1)
        return cls(Memory.empty(x, memory_size), jnp.ones_like(x), gamma)

    def apply(self, gradient: jax.Array) -> jax.Array:
        return self.memory.apply(gradient, lambda vector: self.scales * vector / self.gamma)

    def absorb(self, s: jax.Array, y: jax.Array, bs: jax.Array) -> "Preconditioner":
        """`bs` is Bs. L-BFGS cannot give it, but the sum of the steps' gradients does."""
        sy, sbs = s @ y, s @ bs
        theta = powell_weight(sy, sbs, _LEAST_CURVATURE)
        theta = jnp.where(
            sy > _MOST_CURVATURE * sbs, (_MOST_CURVATURE - 1) * sbs / (sy - sbs), theta
        )
        y = jnp.where(sbs > 0, theta * y + (1 - theta) * bs, y)
        gamma = _gamma(s, y, self.scales)
        memory, stored = self.memory.store(s, y, jnp.isfinite(gamma) & (gamma > 0))
        # Where the gradient overflows, all that we learn is that the step was far too long.
        otherwise = jnp.where(jnp.isfinite(sy), self.gamma, 10 * self.gamma)
        return Preconditioner(memory, self.scales, jnp.where(stored, gamma, otherwise))

    def rescale(self) -> "Preconditioner":
        """Fits each coordinate's scale to the size of its s over its y, across the stored pairs."""
        memory = self.memory
        sy = jnp.diag(memory.products)
        weights = jnp.where(sy > 0, sy.min(where=sy > 0, initial=jnp.inf) / sy, 0)
        logs = (jnp.log(weights @ memory.s**2) - jnp.log(weights @ memory.y**2)) / 2
        logs = jnp.where(jnp.isfinite(logs), logs, jnp.nan)
        logs = jnp.nan_to_num(logs - jnp.nanmedian(logs))
        scales = jnp.exp(logs - jnp.clip(logs, -jnp.log(_SAME_SCALE), jnp.log(_SAME_SCALE)))

        newest = (memory.stored - 1) % len(sy)
        s, y = memory.s[newest], memory.y[newest]
        gamma = self.gamma * _gamma(s, y, scales) / _gamma(s, y, self.scales)
        ready = (memory.stored > 3) & jnp.isfinite(gamma) & (gamma > 0)
        return Preconditioner(
            memory, jnp.where(ready, scales, self.scales), jnp.where(ready, gamma, self.gamma)
        )


def _gamma(s: jax.Array, y: jax.Array, scales: jax.Array) -> jax.Array:
    """‖y‖ / ‖s‖ in scaled coordinates: midway between the two Barzilai-Borwein curvatures."""
    return jnp.sqrt(y @ (scales * y)) / jnp.sqrt(s @ (s / scales))
