"""Tasks in which a network maps a point of the plane to one value."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._parts import dense, layers, perceptron, task_of


def physics_informed(*, steps: int = 1000, batch_size: int = 64) -> Task:
    """A network solves Helmholtz's equation Δu + u = f on a square, with u = 0 at its edge.

    The solution is sin(πx) sin(2πy), and the loss is the mean squared residual at fresh points.
    """

    def solution(params: Any, points: jax.Array) -> jax.Array:
        return jnp.prod(1 - points**2, -1) * perceptron(params, points, jnp.tanh)[:, 0]

    def second_derivative(params: Any, points: jax.Array, axis: jax.Array) -> jax.Array:
        along = (jnp.broadcast_to(axis, points.shape),)

        def slope(at: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: solution(params, x), (at,), along)[1]

        return jax.jvp(slope, (points,), along)[1]

    def loss(params: Any, points: jax.Array) -> jax.Array:
        axes, (x, y) = jnp.eye(2, dtype=points.dtype), points.T
        laplacian = jax.vmap(second_derivative, (None, None, 0))(params, points, axes).sum(axis=0)
        source = (1 - 5 * jnp.pi**2) * jnp.sin(jnp.pi * x) * jnp.sin(2 * jnp.pi * y)
        return jnp.mean((laplacian + solution(params, points) - source) ** 2)

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.uniform(key, (size, 2), "float32", -1, 1)

    held_out = np.random.RandomState(0).uniform(-1, 1, (2, 1000, 2)).astype(np.float32)
    splits = _data.Splits(sample, *held_out)
    return task_of(layers(2, 24, 24, 24, 1), loss, splits, steps, batch_size)


def photograph(*, steps: int = 300, batch_size: int = 512) -> Task:
    """A network on Fourier features learns a photograph's brightness from a pixel's place."""
    image = _data.halved(_data.camera())
    places = np.indices(image.shape).reshape(2, -1).T / len(image)
    phases = 2 * np.pi * places @ (5 * np.random.RandomState(0).randn(2, 16))
    features = np.hstack([np.sin(phases), np.cos(phases)]).astype(np.float32)

    def loss(params: Any, batch: Any) -> jax.Array:
        x = batch[0]
        for weights in params[:-1]:
            x = jax.nn.relu(dense(weights, x))
        return jnp.mean((dense(params[-1], x)[:, 0] - batch[1]) ** 2)

    splits = _data.split((features, image.ravel()), held_out=4000)
    return task_of(layers(32, 64, 64, 64, 1), loss, splits, steps, batch_size)
