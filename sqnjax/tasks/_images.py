"""Tasks that classify handwritten digits, by their cross-entropy."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._parts import (
    cross_entropy,
    dense,
    drawn,
    held_out,
    layer,
    layers,
    record_every,
    task_of,
)


def convolutional(*, steps: int = 400, batch_size: int = 32) -> Task:
    """Three convolutions with BatchNorm, and dropout before the head, classify MNIST's digits."""
    channels, dropout, splits = (16, 24, 32), 0.1, _data.mnist()
    deviations = {
        "layers": [
            layer(3, 3, inputs, outputs) | {"gain": np.zeros(outputs)}
            for inputs, outputs in pairwise((1, *channels))
        ],
        "head": layer(2 * 2 * channels[-1], 10),
    }

    def features(params: Any, images: jax.Array, moments: Any = None) -> tuple[jax.Array, Any]:
        """Returns the features and each layer's moments, which are the batch's own unless given."""
        x, used = images[..., None], []
        for index, weights in enumerate(params["layers"]):
            x = _convolved(weights["kernel"], x)
            mean, variance = moments[index] if moments else (x.mean((0, 1, 2)), x.var((0, 1, 2)))
            x = (x - mean) * jax.lax.rsqrt(variance + 1e-5)
            x = jax.nn.relu((1 + weights["gain"]) * x + weights["bias"])
            used.append((mean, variance))
        return x.reshape(len(x), -1), used

    def init(key: jax.Array) -> Any:
        moments = [(jnp.zeros(each, "float32"), jnp.ones(each, "float32")) for each in channels]
        return drawn(deviations, key), moments

    def loss(params: Any, running: Any, batch: Any, key: jax.Array) -> Any:
        x, moments = features(params, batch[0])
        x *= jax.random.bernoulli(key, 1 - dropout, x.shape) / np.float32(1 - dropout)
        running = jax.tree.map(lambda old, new: 0.9 * old + 0.1 * new, running, moments)
        return cross_entropy(dense(params["head"], x), batch[1]), running

    def evaluate(params: Any, running: Any) -> Any:
        def metric(part: Any) -> jax.Array:
            x, _ = features(params, part[0], running)
            return cross_entropy(dense(params["head"], x), part[1])

        return held_out(metric, splits)

    return Task(
        init=init,
        loss=loss,
        data=splits.train,
        evaluate=evaluate,
        batch_size=batch_size,
        steps=steps,
        record_every=record_every(steps),
    )


def noisy_labels(*, steps: int = 400, batch_size: int = 64) -> Task:
    """A wide network learns 797 digits, of which a fifth have a random label. It can overfit."""
    splits, random = _data.small_digits(), np.random.RandomState(0)
    pixels, labels = splits.train
    guesses = random.randint(10, size=len(labels), dtype=np.int32)
    labels = np.where(random.rand(len(labels)) < 0.2, guesses, labels)
    deviations = {"layers": layers(64, 256, 64), "head": layer(64, 10)}

    def loss(params: Any, batch: Any) -> jax.Array:
        x = batch[0]
        for weights in params["layers"]:
            x = jax.nn.relu(dense(weights, x))
        return cross_entropy(dense(params["head"], x), batch[1])

    return task_of(deviations, loss, splits._replace(train=(pixels, labels)), steps, batch_size)


def adapters(*, steps: int = 200, batch_size: int = 64) -> Task:
    """Adapters of rank 8 teach a frozen network, made for upright digits, to read turned ones.

    The frozen network has random layers and a head fitted by least squares, so that it is the same
    on every machine. As in LoRA, the second factor of each adapter starts at zero.
    """
    widths, rank, random = (196, 256, 256, 10), 8, np.random.RandomState(0)
    splits = _data.mnist().map(lambda part: (part[0].reshape(-1, 196), part[1]))
    frozen = [random.randn(m, n) * (2 / m) ** 0.5 for m, n in ((196, 256), (256, 256))]
    hidden, labels = (column[:3000] for column in splits.train)
    for kernel in frozen:
        hidden = np.maximum(hidden @ kernel, 0)
    targets = 8 * np.eye(10)[labels]  # This gives the outputs the size of logits.
    frozen.append(np.linalg.solve(hidden.T @ hidden + np.eye(256), hidden.T @ targets))
    kernels = [each.astype(np.float32) for each in frozen]
    deviations = [
        {"first": np.full((m, rank), m**-0.5), "second": np.zeros((rank, n))}
        for m, n in pairwise(widths)
    ]

    def loss(params: Any, batch: Any) -> jax.Array:
        x = jnp.rot90(batch[0].reshape(-1, 14, 14), axes=(1, 2)).reshape(-1, 196)
        for kernel, adapter in zip(kernels, params, strict=True):
            x = jax.nn.relu(x)  # The pixels are not negative, so this leaves them as they are.
            x = x @ kernel + x @ adapter["first"] @ adapter["second"]
        return cross_entropy(x, batch[1])

    return task_of(deviations, loss, splits, steps, batch_size)


def _convolved(kernel: jax.Array, x: jax.Array) -> jax.Array:
    """Returns a 3 × 3 convolution with a stride of 2. On a CPU, XLA's own is slow in a loop."""
    side, x = x.shape[1], jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
    taps = [x[:, i : i + side : 2, j : j + side : 2] for i in range(3) for j in range(3)]
    return jnp.concatenate(taps, -1) @ kernel.reshape(-1, kernel.shape[-1])
