"""The two problems of Wang, Ma and Liu (2014), as tasks."""

import jax
import jax.numpy as jnp

from sqnjax.problems import noisy_quadratic, sigmoid_svm
from sqnjax.runs._task import Task
from sqnjax.tasks._data import Splits
from sqnjax.tasks._parts import held_out, record_every


def quadratic(*, steps: int = 2000, batch_size: int = 5) -> Task:
    """The noisy quadratic of Table 1, in 500 dimensions with eigenvalues from 0.1 to 100.

    The expected loss is known, so both metrics are its exact excess over the minimum.
    """
    problem = noisy_quadratic(jax.random.key(0), 500, spectrum=(0.1, 1, 10, 100))

    def evaluate(x: jax.Array) -> dict[str, jax.Array]:
        excess = jnp.sum(problem.diagonal * (x - problem.solution) ** 2) / 2
        return {"validation": excess, "test": excess}

    every = record_every(steps)
    return Task.of(
        problem, evaluate=evaluate, batch_size=batch_size, steps=steps, record_every=every
    )


def svm(*, steps: int = 2500, batch_size: int = 1) -> Task:
    """The nonconvex support vector machine of Table 2, in 500 dimensions, judged by its loss."""
    problem, keys = sigmoid_svm(jax.random.key(0), 500), jax.random.split(jax.random.key(1))
    sample = jax.jit(problem.sample, static_argnums=1)
    splits = Splits(None, *(jax.device_get(sample(key, 4000)) for key in keys))

    def evaluate(x: jax.Array) -> dict[str, jax.Array]:
        return held_out(lambda part: problem.loss(x, part), splits)

    every = record_every(steps)
    return Task.of(
        problem, evaluate=evaluate, batch_size=batch_size, steps=steps, record_every=every
    )
