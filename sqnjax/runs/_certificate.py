"""Estimates how stationary a point is, from fresh samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _trees
from sqnjax.core._statistics import margin
from sqnjax.core._types import PyTree
from sqnjax.runs._problem import Problem, call_on, sampled_gradient

_PRODUCTS = 64  # The mean of this many is close to normal, and more would widen the interval.


class Certificate(NamedTuple):
    """An estimate of ‖∇f‖² at one point.

    Attributes:
        estimate: The unbiased estimate. Near a stationary point it can be negative.
        lower: The lower end of the confidence interval, 0 or more.
        upper: Its upper end.
        sfo_calls: The per-sample gradients evaluated.
    """

    estimate: jax.Array
    lower: jax.Array
    upper: jax.Array
    sfo_calls: jax.Array


def certify(
    problem: Any, params: PyTree, *, key: jax.Array, num_samples: int, confidence: float = 0.95
) -> Certificate:
    """Estimates ‖∇f(params)‖² without bias, with a confidence interval.

    The squared norm of a mean gradient is too large by its variance. The product of two
    independent mean gradients is not. This averages 64 such products, and gives Student's t
    interval for them, which is approximate if the noise has very heavy tails.

    Args:
        problem: A [`Problem`][sqnjax.Problem].
        params: The point. Use `jax.vmap` for several.
        key: A JAX random key that played no part in finding the point.
        num_samples: The most oracle calls to spend, 128 or more. It is rounded down to a multiple
            of 128.
        confidence: The level of the interval.

    Returns:
        The [`Certificate`][sqnjax.Certificate].

    Examples:
        >>> problem = sqnjax.problems.noisy_quadratic(jax.random.key(0), 20, spectrum=(0.1, 1))
        >>> x, key = problem.solution, jax.random.key(1)
        >>> found = sqnjax.certify(problem, x, key=key, num_samples=1280)
        >>> bool(found.upper < 1e-3)
        True
    """
    size = _checks.whole("num_samples", num_samples, least=2 * _PRODUCTS) // (2 * _PRODUCTS)
    _checks.fraction("confidence", confidence)
    params = _trees.as_params(params)
    products = call_on(_products, problem, params, _checks.random_key(key), size)
    estimate, half_width = products.mean(), margin(products.var(ddof=1), _PRODUCTS, confidence)
    lower, upper = jnp.maximum(estimate - half_width, 0), jnp.maximum(estimate + half_width, 0)
    return Certificate(estimate, lower, upper, jnp.asarray(2 * _PRODUCTS * size))


def _products(problem: Problem, params: PyTree, key: jax.Array, size: int) -> jax.Array:
    def product(keys: jax.Array) -> jax.Array:
        return _trees.dot(*(sampled_gradient(problem, params, key, size) for key in keys))

    return jax.lax.map(product, jax.random.split(key, (_PRODUCTS, 2)))
