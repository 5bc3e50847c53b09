"""Powell's damping, which keeps a BFGS matrix positive definite whatever the pair."""

import jax
import jax.numpy as jnp


def powell_weight(sy: jax.Array, sbs: jax.Array, least: float) -> jax.Array:
    """Returns the largest θ ≤ 1 for which r = θy + (1 − θ)Bs has sᵀr ≥ `least` · sᵀBs."""
    return jnp.where(sy >= least * sbs, 1, (1 - least) * sbs / (sbs - sy))
