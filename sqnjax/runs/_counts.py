"""Counts of oracle calls, which stop at the largest 32-bit integer rather than wrap around."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._checks import is_traced

_LARGEST = 2**31 - 1


def add(count: jax.Array, more: Any) -> jax.Array:
    return count + (more if count.dtype == jnp.int64 else jnp.minimum(more, _LARGEST - count))


def multiply(count: jax.Array, factor: Any) -> jax.Array:
    if count.dtype == jnp.int64:
        return count * factor
    return jnp.where(count > _LARGEST // factor, _LARGEST, count * factor)


def warn_if_capped(counts: jax.Array) -> None:
    is_known = counts.dtype == jnp.int32 and not is_traced(counts)
    if is_known and (np.asarray(counts) == _LARGEST).any():
        warnings.warn(
            f"Every step was taken, but sfo_calls stopped counting at {_LARGEST:,}. For the full "
            "count, set jax.config.update('jax_enable_x64', True).",
            RuntimeWarning,
            stacklevel=3,
        )
