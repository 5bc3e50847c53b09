"""Tasks that model MNIST's digits themselves, by a squared error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._parts import dense, layer, layers, perceptron, rms_normalized, task_of


def autoencoder(*, steps: int = 600, batch_size: int = 64) -> Task:
    """Six layers squeeze a digit through 12 numbers, and restore it."""
    splits = _data.mnist().map(lambda part: part[0][:, 2:12, 2:12].reshape(-1, 100))

    def loss(params: Any, images: jax.Array) -> jax.Array:
        restored = jax.nn.sigmoid(perceptron(params, images, jnp.tanh))
        return jnp.sum((restored - images) ** 2) / len(images)

    return task_of(layers(100, 64, 32, 12, 32, 64, 100), loss, splits, steps, batch_size)


def flow_matching(*, steps: int = 500, batch_size: int = 64) -> Task:
    """A residual network learns the velocity that carries noise to digits of 7 × 7 pixels."""
    width, pixels, waves = 64, 49, 8
    images = _data.mnist().map(lambda part: 2 * _data.halved(part[0]).reshape(-1, pixels) - 1)
    deviations = {
        "image": layer(pixels, width),
        "time": layer(waves, width),
        "blocks": [layers(width, width, width)] * 2,
        # The first output is the share of the input to pass on.
        "output": layer(width, 1 + pixels),
    }

    def loss(params: Any, batch: Any) -> jax.Array:
        clean, noise, time = batch
        mixed = time * clean + (1 - time) * noise
        x = dense(params["image"], mixed)
        x += dense(params["time"], jnp.cos(jnp.pi * time * np.arange(waves, dtype=np.float32)))
        for block in params["blocks"]:
            x += perceptron(block, rms_normalized(x), jax.nn.silu)
        output = dense(params["output"], x)
        return jnp.mean((output[:, :1] * mixed + output[:, 1:] - (clean - noise)) ** 2)

    def sample(key: jax.Array, size: int) -> Any:
        row_key, noise_key, time_key = jax.random.split(key, 3)
        noise = jax.random.normal(noise_key, (size, pixels), "float32")
        rows = jax.random.randint(row_key, (size,), 0, len(images.train), "int32")
        time = jax.random.uniform(time_key, (size, 1), "float32")
        return jnp.asarray(images.train)[rows], noise, time

    def with_fixed_noise(clean: np.ndarray, random: np.random.RandomState) -> Any:
        clean = np.tile(clean, (2, 1))
        draws = random.randn(*clean.shape), random.rand(len(clean), 1)
        return clean, *(each.astype(np.float32) for each in draws)

    random = np.random.RandomState(0)
    splits = _data.Splits(sample, *(with_fixed_noise(each, random) for each in images[1:]))
    return task_of(deviations, loss, splits, steps, batch_size)
