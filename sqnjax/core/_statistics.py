"""Moments and confidence intervals."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

EXPLOSION = 1e6  # times a metric's size at the start; no run that works ends this high


@jax.jit
def moments(values: jax.Array, kept: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and sample variance of the kept rows, or NaN where there are too few."""
    mask = kept.reshape(-1, *[1] * (values.ndim - 1))
    values = jnp.where(mask, values, 0)
    variance = jnp.var(values, axis=0, where=mask, ddof=1)
    return jnp.mean(values, axis=0, where=mask), jnp.where(kept.sum() > 1, variance, jnp.nan)


def margin(variance: Any, count: int, confidence: float) -> Any:
    """Half the width of Student's t interval for the mean of `count` values."""
    from scipy.special import stdtrit  # slow to import

    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, (1 + confidence) / 2)) * (variance / count) ** 0.5


def exploded(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Which runs ended far above where any started, though their metric is finite."""
    scale = np.max(abs(starts), where=np.isfinite(starts), initial=0)
    return np.isfinite(ends) & (ends > EXPLOSION * scale) & (scale > 0)
