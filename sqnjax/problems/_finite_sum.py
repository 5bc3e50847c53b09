"""The mean of a loss over a data set."""

from functools import partial

import jax
from jax.tree_util import Partial

from sqnjax.core import _checks
from sqnjax.core._models import is_initializer
from sqnjax.core._squares import wrapped
from sqnjax.core._types import Loss, PyTree
from sqnjax.data import _frames, _slicing, _validation
from sqnjax.data._integers import without_overflow
from sqnjax.runs._problem import Problem


def finite_sum(loss: Loss, params: PyTree, data: PyTree) -> Problem:
    """Returns the problem of fitting `data`, with batches drawn uniformly and with replacement.

    Args:
        loss: `loss(params, batch)`, the mean over the batch.
        params: The start, or a function `init(key) -> params` for a different start in each run.
        data: A pytree of arrays, sparse matrices or data frames, with one leading axis.

    Returns:
        A problem with its own copy of the data, which reaches compiled code as an argument.
    """
    params = _checks.readable_leaves("params", params)
    init = params if is_initializer(params) else Partial(_fixed_start, _slicing.own_copy(params))
    data = without_overflow(
        lambda batch: _frames.call(loss, init(jax.random.key(0)), batch), _validation.checked(data)
    )
    data = _slicing.own_copy(data)
    return Problem(
        init=init,
        sample=Partial(_slicing.sample, data),
        loss=wrapped(loss, partial(Partial, _frames.call)) if _frames.has_tables(data) else loss,
    )


def _fixed_start(params: PyTree, key: jax.Array) -> PyTree:
    return params
