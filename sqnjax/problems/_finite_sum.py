"""The mean of a loss over a data set."""

import jax

from sqnjax import _data
from sqnjax._types import Loss, PyTree
from sqnjax.runs._problem import Problem


def finite_sum(loss: Loss, params: PyTree, data: PyTree) -> Problem:
    """The problem of fitting `data`, with batches drawn uniformly and with replacement.

    Args:
        loss: `loss(params, batch)`, the mean over the batch.
        params: The start, or a function `init(key) -> params` for a different start in each run.
        data: A pytree of arrays with one leading axis.

    Returns:
        A problem whose data reaches compiled code as an argument, not as a constant.
    """
    data = jax.device_put(_data.checked(data))
    return Problem(
        init=params if is_initializer(params) else lambda key: params,
        sample=lambda key, size: _data.sample(data, key, size),
        loss=loss,
    )


def is_initializer(params: PyTree) -> bool:
    """Tells a function from a model that is both callable and a pytree, as Equinox's are."""
    return callable(params) and jax.tree_util.all_leaves([params])
