"""Schedules: the paper's step sizes, and the warm-up and decay that suit networks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core import _checks
from sqnjax.core._types import Scalar, ScalarOrSchedule, Schedule

WARM_UP_SHARE = 0.05  # This share of the steps is usual for networks, and harms no other problem.


def harmonic_schedule(a: Scalar, b: Scalar) -> Schedule:
    """Returns the schedule a / (b + k), where the first step has k = 1.

    Their sum diverges and the sum of their squares converges, as Theorem 2.1 asks.

    Args:
        a: The numerator, above 0.
        b: The offset, 0 or more.

    Returns:
        An optax schedule. Like all of them, it takes the number of steps done, k − 1.

    Examples:
        >>> print(sqnjax.harmonic_schedule(1, 3)(0))
        0.25
    """
    a, b = _checks.positive("a", a), _checks.positive("b", b, or_zero=True)
    return Partial(_harmonic, a, b)


def _harmonic(a: Scalar, b: Scalar, count: jax.Array) -> jax.Array:
    return a / (b + jnp.asarray(count, float) + 1)


def value_at(value: ScalarOrSchedule | None, count: jax.Array) -> Any:
    return value(count) if callable(value) else value


def warm_up_and_decay(steps: Any, warm_up: Any, count: jax.Array) -> jax.Array:
    """Returns a factor that rises linearly to 1 in `warm_up` steps, and falls to 0 at `steps`."""
    done = jnp.asarray(count, float)
    falling = (steps - done) / (steps - warm_up + 1)
    return jnp.clip(jnp.minimum((done + 1) / warm_up, falling), 0, 1)
