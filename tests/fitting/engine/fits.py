"""A small fit by each method."""

import jax
import numpy as np

import sqnjax
from sqnjax import minimize, minimize_expectation
from tests.fitting.support import logit, regression

X, Y = regression(400, np.geomspace(0.1, 10, 4))
PROBLEM = sqnjax.problems.finite_sum(logit, np.zeros(4), (X, Y > 0))


def on_data(labels=Y > 0, start=(0.0,) * 4, **options):
    return minimize(logit, np.array(start), (X, labels), **options)


def on_draws(seed=0, **options):
    return minimize_expectation(PROBLEM, key=jax.random.key(seed), tolerance=3e-3, **options)


def on_many_rows(**options):
    x, y = regression(300_000, np.geomspace(0.1, 10, 4))
    return minimize(logit, np.zeros(4), (x, y > 0), **options)


FITS = {
    "dense": on_data,
    "only_bounds": lambda **options: on_data(bounds=(None, 5), **options),
    "only_l1": lambda **options: on_data(l1=0.01, **options),
    "batched": lambda **options: on_data(memory_size=5, **options),
    "bounded": lambda **options: on_data(l1=0.01, bounds=(None, 5), **options),
    "bounded_batched": lambda **options: on_data(
        l1=0.01, bounds=(None, 5), memory_size=5, **options
    ),
    "expectation": on_draws,
    "bounded_expectation": lambda **options: on_draws(l1=0.01, bounds=(None, 5), **options),
}
