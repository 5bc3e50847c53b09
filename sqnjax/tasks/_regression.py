"""Regression on a table and on pixels, by a squared error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._parts import dense, layers, perceptron, task_of


def table(*, steps: int = 1000, batch_size: int = 256) -> Task:
    """A network predicts the logarithm of a year's visits to a doctor, from nine columns."""
    splits = _data.doctor_visits()
    mean, deviation = splits.train[0].mean(axis=0), splits.train[0].std(axis=0)
    splits = splits.map(lambda part: ((part[0] - mean) / deviation, np.log1p(part[1])))

    def loss(params: Any, batch: Any) -> jax.Array:
        return jnp.mean((perceptron(params, batch[0], jax.nn.relu)[:, 0] - batch[1]) ** 2)

    return task_of(layers(9, 48, 48, 48, 1), loss, splits, steps, batch_size)


def deblurring(*, steps: int = 2000, batch_size: int = 256) -> Task:
    """A linear filter restores 3 × 3 pixels of a blurred photograph from the 7 × 7 around them.

    It is least squares from a start at zero. Neighbouring pixels are so alike that the Hessian's
    condition number is above 10⁹.
    """
    from scipy.ndimage import gaussian_filter

    sharp = _data.camera() - 0.5
    blurred = gaussian_filter(sharp, sigma=1)
    inputs = sliding_window_view(blurred, (7, 7))[::3, ::3].reshape(-1, 49)
    targets = sliding_window_view(sharp[2:-2, 2:-2], (3, 3))[::3, ::3].reshape(-1, 9)

    def loss(params: Any, batch: Any) -> jax.Array:
        return jnp.mean((dense(params, batch[0]) - batch[1]) ** 2)

    deviations = {"kernel": np.zeros((49, 9)), "bias": np.zeros(9)}
    return task_of(deviations, loss, _data.split((inputs, targets), 4000), steps, batch_size)
