"""Exchanges between the processes of `jax.distributed`. Every process must make the same calls."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from sqnjax.core._types import PyTree


def joined(array: np.ndarray) -> np.ndarray:
    """Every process's array, one after another."""
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def largest(number: Any) -> Any:
    return joined(np.atleast_1d(number)).max()


def sum_over(compute: Callable[[], PyTree], zero: PyTree) -> PyTree:
    """If `compute` fails in one process, it fails in all, rather than leave the others waiting."""
    try:
        own, failure = compute(), None
    except (OSError, ValueError) as error:
        own, failure = zero, error
    failed, terms = multihost_utils.process_allgather((np.int32(failure is not None), own))
    if failed.any():
        raise failure or OSError(
            f"Process {failed.argmax()} could not use its rows. See its error."
        )
    return jax.tree.map(lambda stack: np.asarray(stack).sum(axis=0), terms)
