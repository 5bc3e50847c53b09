"""Exchanges between the processes of `jax.distributed`. Every process must make the same calls."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from sqnjax.core._types import PyTree


def are_spanned_by(mesh: Mesh | None) -> bool:
    return mesh is not None and len({device.process_index for device in mesh.devices.flat}) > 1


def once(work: Callable[[], Any], shared: bool) -> None:
    """Calls `work`. If it is `shared`, only the first process does, and the others wait for it."""

    def own_part() -> None:
        if not shared or jax.process_index() == 0:
            work()

    sum_over(own_part, None) if shared else own_part()


def joined(array: np.ndarray) -> np.ndarray:
    """Returns the arrays of all processes, concatenated."""
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def largest(number: Any) -> Any:
    return joined(np.atleast_1d(number)).max()


def sum_over(compute: Callable[[], PyTree], zero: PyTree) -> PyTree:
    """Returns the sum of `compute()` over all processes. If it fails in one, it fails in all."""
    try:
        own, failure = compute(), None
    except (OSError, ValueError) as error:
        own, failure = zero, error
    failed, terms = multihost_utils.process_allgather((np.int32(failure is not None), own))
    if failed.any():
        raise failure or OSError(f"Process {failed.argmax()} failed. See its error.")
    return jax.tree.map(lambda stack: np.asarray(stack).sum(axis=0), terms)
