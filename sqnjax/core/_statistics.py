"""Moments and confidence intervals."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

EXPLOSION = 1e6  # No working run ends this many times above its metric's size at the start.


@jax.jit
def moments(values: jax.Array, kept: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the mean and sample variance of the kept rows, or NaN where there are too few."""
    mask = kept.reshape(-1, *[1] * (values.ndim - 1))
    values = jnp.where(mask, values, 0)
    variance = jnp.var(values, axis=0, where=mask, ddof=1)
    return jnp.mean(values, axis=0, where=mask), jnp.where(kept.sum() > 1, variance, jnp.nan)


def margin(variance: Any, count: int, confidence: float) -> Any:
    """Returns half the width of Student's t interval for the mean of `count` values."""
    from scipy.special import stdtrit  # SciPy is slow to import.

    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, (1 + confidence) / 2)) * (variance / count) ** 0.5


def exploded(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Returns which runs ended with a finite metric that is far above that of any start."""
    scale = np.max(abs(starts), where=np.isfinite(starts), initial=0)
    return np.isfinite(ends) & (ends > EXPLOSION * scale) & (scale > 0)
