"""The paper's step sizes."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core import _checks
from sqnjax.core._types import Scalar, Schedule


def harmonic_schedule(a: Scalar, b: Scalar) -> Schedule:
    """The step sizes a / (b + k), where the first step has k = 1.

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
