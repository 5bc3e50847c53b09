"""A transformer of a million parameters that predicts the next word of WordNet's glosses."""

import jax
import jax.numpy as jnp
import numpy as np

import sqnjax
from experiments.problems import corpora
from sqnjax.tasks._data import Splits
from sqnjax.tasks._parts import task_of
from sqnjax.tasks._sequences import language_model

_WORDS, _CONTEXT, _HELD_OUT = 4096, 32, 512


def word_model(steps: int = 3000) -> sqnjax.Task:
    train, rest = corpora.gloss_words(_WORDS)

    def sample(key: jax.Array, size: int) -> jax.Array:
        starts = jax.random.randint(key, (size, 1), 0, len(train) - _CONTEXT)
        return jnp.asarray(train)[starts + np.arange(_CONTEXT + 1)]

    held_out = rest[: 2 * _HELD_OUT * (_CONTEXT + 1)].reshape(2, _HELD_OUT, -1)
    deviations, loss = language_model(symbols=_WORDS, context=_CONTEXT, width=96, heads=4)
    return task_of(deviations, loss, Splits(sample, *held_out), steps, batch_size=8)
