"""Recovery of a matrix or an image from noisy measurements. The error is against the truth."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._models._parts import in_float32, model
from sqnjax.tasks._parts import drawn


def completion(*, steps: int = 1000, batch_size: int = 128) -> Task:
    """Two factors fit noisy entries of a 60 × 40 matrix, whose five singular values span 100."""
    random, sides = np.random.RandomState(0), (60, 40)
    left, right = (np.linalg.qr(random.randn(side, 5))[0] for side in sides)
    true = in_float32(49 * (left * [1, 0.3, 0.1, 0.03, 0.01]) @ right.T)

    def sample(key: jax.Array, size: int) -> Any:
        place_key, noise_key = jax.random.split(key)
        places = jax.random.randint(place_key, (size,), 0, true.size, "int32")
        noise = 0.003 * jax.random.normal(noise_key, (size,), "float32")
        return *jnp.divmod(places, sides[1]), jnp.ravel(true)[places] + noise

    def loss(factors: Any, batch: Any) -> jax.Array:
        return jnp.mean(((factors[0][batch[0]] * factors[1][batch[1]]).sum(1) - batch[2]) ** 2)

    def error(factors: Any) -> jax.Array:
        return jnp.mean((factors[0] @ factors[1].T - true) ** 2)

    def start(key: jax.Array) -> Any:
        return drawn([np.full((side, 5), 0.1) for side in sides], key)

    return model(start, loss, sample, error, steps, batch_size)


def tomography(*, steps: int = 1000, batch_size: int = 32) -> Task:
    """An image of 20 × 20 pixels, as one vector, from noisy sums along random blurred rays."""
    true = in_float32(_data.phantom(20).ravel())
    across, down = in_float32(np.indices((20, 20)).reshape(2, -1) / 9.5 - 1)

    def sample(key: jax.Array, size: int) -> Any:
        ray_key, noise_key = jax.random.split(key)
        angle, offset = jax.random.uniform(ray_key, (2, size, 1), "float32", -1, 1)
        distance = jnp.cos(jnp.pi * angle) * across + jnp.sin(jnp.pi * angle) * down - 1.3 * offset
        rays = jnp.exp(-((distance / 0.1) ** 2))
        return rays, rays @ true + 1e-3 * jax.random.normal(noise_key, (size,), "float32")

    def loss(image: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean((batch[0] @ image - batch[1]) ** 2)

    def error(image: jax.Array) -> jax.Array:
        return jnp.mean((image - true) ** 2)

    return model(np.zeros(400), loss, sample, error, steps, batch_size)
