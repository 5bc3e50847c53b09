"""Estimates of a problem's constants, from samples near its start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree
from sqnjax.runs import _problem
from sqnjax.runs._problem import Problem

_POWER_ITERATIONS = 100


def estimate_lipschitz(
    problem: Any,
    *,
    key: jax.Array,
    num_points: int = 10,
    num_samples: int = 256,
    radius: float = 1.0,
) -> float:
    """Estimates L: the largest norm of a sampled Hessian at points near the start.

    It is found by power iteration, and says nothing of regions that the points miss.

    Args:
        problem: A [`Problem`][sqnjax.Problem].
        key: A JAX random key.
        num_points: How many points to try. The first is a start from `problem.init`.
        num_samples: The samples at each point.
        radius: The other points are starts plus normal noise with this standard deviation.
    """
    return _largest(_hessian_norm, problem, key, num_points, num_samples, radius)


def estimate_sigma(
    problem: Any,
    *,
    key: jax.Array,
    num_points: int = 10,
    num_samples: int = 256,
    radius: float = 1.0,
) -> float:
    """Estimates σ: the largest root of E‖G − ∇f‖² for one sample, at points near the start.

    The arguments are those of [`estimate_lipschitz`][sqnjax.theory.estimate_lipschitz].
    """
    return _largest(_noise, problem, key, num_points, num_samples, radius)


def estimate_first_loss(problem: Problem, key: jax.Array) -> float:
    return float(_problem.call_on(_first_loss, problem, key))


def _first_loss(problem: Problem, key: jax.Array) -> jax.Array:
    def loss(key: jax.Array) -> jax.Array:
        assert problem.loss is not None
        start_key, batch_key = jax.random.split(key)
        return problem.loss(problem.init(start_key), problem.sample(batch_key, 64))

    return lax.map(loss, jax.random.split(key, 64)).mean()


def _largest(
    measure: Callable[..., jax.Array],
    problem: Any,
    key: jax.Array,
    points: int,
    samples: int,
    radius: float,
) -> float:
    keys = jax.random.split(_checks.random_key(key), (_checks.whole("num_points", points), 3))
    radii = jnp.full(len(keys), _checks.positive("radius", radius, or_zero=True)).at[0].set(0)
    samples = _checks.whole("num_samples", samples, least=2)
    values = _problem.call_on(_at_points, problem, measure, keys, radii, samples)
    if not jnp.isfinite(values).all():
        raise ValueError(
            f"The gradient is not finite within radius {radius:g} of the start. Lower radius."
        )
    return float(values.max())


def _at_points(
    problem: Problem,
    measure: Callable[..., jax.Array],
    keys: jax.Array,
    radii: jax.Array,
    samples: int,
) -> jax.Array:
    def at_point(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        (start_key, noise_key, key), radius = inputs
        start = _problem.start(problem, start_key)
        real = _trees.to_real(start)
        point = _trees.add_scaled(real, radius, optax.tree.random_like(noise_key, real))

        def gradient(point: PyTree, batch: PyTree) -> PyTree:
            return _trees.to_real(_problem.gradient(problem, _trees.from_real(point, start), batch))

        return measure(problem, gradient, point, key, samples)

    return lax.map(at_point, (keys, radii))


def _hessian_norm(
    problem: Problem, gradient: Callable[..., PyTree], point: PyTree, key: jax.Array, samples: int
) -> jax.Array:
    batch_key, vector_key = jax.random.split(key)
    batch = problem.sample(batch_key, samples)
    _, hessian = jax.linearize(lambda point: gradient(point, batch), point)

    def iterate(_: int, vector: PyTree) -> PyTree:
        norm = jnp.sqrt(_trees.squared_norm(vector))
        return hessian(_trees.scale(1 / jnp.where(norm > 0, norm, 1), vector))

    vector = lax.fori_loop(0, _POWER_ITERATIONS, iterate, optax.tree.random_like(vector_key, point))
    return jnp.sqrt(_trees.squared_norm(vector))


def _noise(
    problem: Problem, gradient: Callable[..., PyTree], point: PyTree, key: jax.Array, samples: int
) -> jax.Array:
    def add_sample(index: jax.Array, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        mean, spread = carry  # This is Welford's running variance.
        sample = problem.sample(jax.random.fold_in(key, index), 1)
        deviation = _trees.subtract(gradient(point, sample), mean)
        weight = 1 / (index + 1).astype(spread.dtype)
        spread += (1 - weight) * _trees.squared_norm(deviation)
        return _trees.add_scaled(mean, weight, deviation), spread

    first = _trees.zeros_like(point), jnp.zeros((), _trees.real_dtype(point))
    return jnp.sqrt(lax.fori_loop(0, samples, add_sample, first)[1] / (samples - 1))
