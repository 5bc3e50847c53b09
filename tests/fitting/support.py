"""Losses and data that the tests of fitting share."""

import re
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from sqnjax.fitting.engine import Ending, _folder

RELEASED = Path(__file__).parents[1] / "released"


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def logit(w, batch):
    return jnp.mean(jnp.logaddexp(0, (1 - 2 * batch[1]) * (batch[0] @ w)))


def regression(rows, scales, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, len(scales))) * scales
    return x, x @ (1 / np.asarray(scales)) + rng.normal(size=rows)


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def least_loss(x, y):
    """By QR in float64, on columns of equal length."""
    x = x / np.linalg.norm(x, axis=0)
    return np.mean((x @ np.linalg.lstsq(x, y, rcond=1e-14)[0] - y) ** 2)


def true_loss(fit, x, y):
    return np.mean((x @ np.asarray(fit.params, float) - y) ** 2)


def resumed_from_release(fit, name, tmp_path, saved_steps=3):
    """Returns `fit`, carried on from a released checkpoint whose curvature it has taken over."""
    steps, folder = [], shutil.copytree(RELEASED / name, tmp_path / "released")
    released = saved_curvature(folder)
    assert released
    fit(checkpoint=folder, max_seconds=0)  # This takes no step, and saves the state that it read.
    np.testing.assert_equal(saved_curvature(folder), released)
    assert _folder.read(folder).arrays[".attempt.ending"] == Ending.TIME
    resumed = fit(checkpoint=folder, callback=lambda fit: steps.append(fit.steps))
    assert steps[0] > saved_steps
    return resumed


def saved_curvature(folder):
    arrays = _folder.read(folder).arrays
    return {
        path: x for path, x in arrays.items() if re.search("curvature|basis|damping|matrix", path)
    }


class Reader:
    """It offers no more than it must, and notes what it is asked."""

    def __init__(self, array, reads_left=np.inf):
        self.array, self.shape, self.reads_left, self.longest = array, array.shape, reads_left, 0

    def __getitem__(self, rows):
        self.reads_left -= 1
        if self.reads_left < 0:
            raise KeyError("the disk is gone")
        self.longest = max(self.longest, rows.stop - rows.start)
        return self.array[rows]
