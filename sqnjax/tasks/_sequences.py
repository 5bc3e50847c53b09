"""Tasks on sequences, which are made of MNIST's digits, since no package ships a fixed text."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._parts import (
    Loss,
    cross_entropy,
    dense,
    layer,
    layers,
    perceptron,
    rms_normalized,
    task_of,
)

_INK = 0.3  # A pixel that is darker than this counts as ink.


def transformer(*, steps: int = 300, batch_size: int = 8) -> Task:
    """A causal transformer of two layers predicts a digit's next patch, among 16 symbols."""
    splits = _data.mnist().map(lambda part: _words(part[0][:, 2:12, 2:12], 2, 2).reshape(-1, 25))
    splits = splits._replace(validation=splits.validation[:256], test=splits.test[:256])
    deviations, loss = language_model(symbols=16, context=24, width=32, heads=2)
    return task_of(deviations, loss, splits, steps, batch_size)


def language_model(*, symbols: int, context: int, width: int, heads: int) -> tuple[Any, Loss]:
    """Returns a causal transformer, as its initial weights' standard deviations and its loss.

    The loss takes rows of `context` + 1 symbols, and predicts each from those before it.
    """
    block = {name: layer(width, width) for name in ("query", "key", "value", "out")}
    deviations = {
        "symbol_embedding": np.full((symbols, width), width**-0.5),
        "position_embedding": np.full((context, width), width**-0.5),
        "blocks": [block | {"mlp": layers(width, 4 * width, width)}] * 2,
        "head": layer(width, symbols),
    }

    def attention(block: Any, x: jax.Array) -> jax.Array:
        query, key, value = (
            dense(block[name], x).reshape(*x.shape[:2], heads, -1).swapaxes(1, 2)
            for name in ("query", "key", "value")
        )
        scores = query @ key.mT / (width // heads) ** 0.5
        weights = jax.nn.softmax(jnp.where(np.tri(x.shape[1], dtype=bool), scores, -1e9))
        return dense(block["out"], (weights @ value).swapaxes(1, 2).reshape(x.shape))

    def loss(params: Any, text: jax.Array) -> jax.Array:
        x = params["symbol_embedding"][text[:, :-1]] + params["position_embedding"]
        for block in params["blocks"]:
            x += attention(block, rms_normalized(x))
            x += perceptron(block["mlp"], rms_normalized(x), jax.nn.relu)
        return cross_entropy(dense(params["head"], rms_normalized(x)), text[:, 1:])

    return deviations, loss


def recurrent(*, steps: int = 600, batch_size: int = 16) -> Task:
    """A GRU reads a digit row by row, and predicts each next row. The loss is a squared error."""
    width = 32
    deviations = {
        "input": layer(14, 3 * width),
        "state": layer(width, 3 * width),
        "output": layer(width, 14),
    }

    def loss(params: Any, images: jax.Array) -> jax.Array:
        def step(state: jax.Array, given: jax.Array) -> tuple[jax.Array, jax.Array]:
            new, old = (jnp.split(x, 3, -1) for x in (given, dense(params["state"], state)))
            reset, keep = jax.nn.sigmoid(new[0] + old[0]), jax.nn.sigmoid(new[1] + old[1])
            state = keep * state + (1 - keep) * jnp.tanh(new[2] + reset * old[2])
            return state, state

        rows, blank = images.swapaxes(0, 1), jnp.zeros((len(images), width), images.dtype)
        _, states = jax.lax.scan(step, blank, dense(params["input"], rows[:-1]))
        return jnp.sum((dense(params["output"], states) - rows[1:]) ** 2) / len(images)

    return task_of(deviations, loss, _data.mnist().map(lambda part: part[0]), steps, batch_size)


def embeddings(*, steps: int = 1200, batch_size: int = 16) -> Task:
    """Embeddings predict a patch of a digit from its four neighbours, as word2vec does for words.

    The 512 patches of 3 × 3 pixels are very unequally common, and a batch touches few of them.
    """
    width, symbols = 16, 512

    def examples(part: Any) -> Any:
        words = _words(part[0][:3000], 3, 1)
        centre = words[:, 3:-3, 3:-3]
        around = words[:, :-6, 3:-3], words[:, 6:, 3:-3], words[:, 3:-3, :-6], words[:, 3:-3, 6:]
        return np.stack(around, -1).reshape(-1, 4), centre.ravel()

    splits = _data.mnist().map(examples)
    held_out = (jax.tree.map(lambda column: column[::7], part) for part in splits[1:])
    deviations = {
        # Each of the four sides has its own table.
        "embedding": np.full((4 * symbols, width), 0.1),
        "head": layer(width, symbols),
    }

    def loss(params: Any, batch: Any) -> jax.Array:
        around, centre = batch
        context = params["embedding"][around + symbols * jnp.arange(4)].sum(axis=1)
        return cross_entropy(dense(params["head"], context), centre)

    return task_of(deviations, loss, _data.Splits(splits.train, *held_out), steps, batch_size)


def _words(images: np.ndarray, side: int, stride: int) -> np.ndarray:
    """Returns a number for each square patch, whose bits say which of its pixels are drawn on."""
    patches = sliding_window_view(images > _INK, (side, side), (1, 2))[:, ::stride, ::stride]
    return patches.reshape(*patches.shape[:3], -1) @ 2 ** np.arange(side**2, dtype=np.int32)
