"""What the tasks share: plain layers, their random start, and a task made of a loss."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from sqnjax.core import _checks
from sqnjax.core._types import PyTree
from sqnjax.runs._task import Task
from sqnjax.tasks._data import Splits

_RECORDS = 5  # Runs are so short that more evaluations than this would slow a study down.

Layer = dict[str, Any]
Loss = Callable[[PyTree, Any], jax.Array]  # It takes the parameters and a batch.


def task_of(deviations: PyTree, loss: Loss, splits: Splits, steps: int, batch_size: int) -> Task:
    """Returns the task of a model with no state, judged by its own loss on the held-out data.

    `splits.train` is the data, or a function `sample(key, size)`.
    """
    return Task(
        init=lambda key: (drawn(deviations, key), None),
        loss=lambda params, state, batch, key: (loss(params, batch), state),
        data=None if callable(splits.train) else splits.train,
        sample=splits.train if callable(splits.train) else None,
        evaluate=lambda params, state: held_out(lambda part: loss(params, part), splits),
        batch_size=batch_size,
        steps=steps,
        record_every=record_every(steps),
    )


def held_out(metric: Callable[[Any], jax.Array], splits: Splits) -> dict[str, jax.Array]:
    """Returns the validation and test metrics. A loop over the two sets compiles the model once."""
    both = jax.tree.map(lambda *parts: np.stack(parts), splits.validation, splits.test)
    validation, test = jax.lax.map(metric, both)
    return {"validation": validation, "test": test}


def record_every(steps: int) -> int:
    return math.ceil(_checks.whole("steps", steps) / _RECORDS)


def drawn(deviations: PyTree, key: jax.Array) -> PyTree:
    """Returns normal weights with these standard deviations. One draw compiles faster than many."""
    flat, unravel = ravel_pytree(jax.tree.map(np.float32, deviations))
    return unravel(flat * jax.random.normal(key, flat.shape, flat.dtype))


def layer(*shape: int) -> Layer:
    """Returns the standard deviations of a layer's initial kernel, and of its zero bias.

    The kernel's last axis is its outputs.
    """
    return {"kernel": np.full(shape, math.prod(shape[:-1]) ** -0.5), "bias": np.zeros(shape[-1])}


def layers(*widths: int) -> list[Layer]:
    return [layer(inputs, outputs) for inputs, outputs in pairwise(widths)]


def dense(weights: Layer, x: jax.Array) -> jax.Array:
    return x @ weights["kernel"] + weights["bias"]


def perceptron(weights: list[Layer], x: jax.Array, activation: Callable[..., Any]) -> jax.Array:
    for each in weights[:-1]:
        x = activation(dense(each, x))
    return dense(weights[-1], x)


def rms_normalized(x: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-6)


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    """Returns the mean cross-entropy, in nats."""
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
