"""The check that frequency weights may be applied row by row."""

import dataclasses

import jax
import jax.numpy as jnp

from sqnjax.core._arrays import Array
from sqnjax.core._types import PyTree
from sqnjax.data import _slicing
from sqnjax.fitting.objective._flat_loss import FlatLoss
from sqnjax.fitting.objective._in_memory import OnRows
from sqnjax.runtime import _programs

NOT_A_MEAN = (
    "frequency_weights needs a loss that is a mean over rows, plus a penalty that does not depend "
    "on their number, and this one is not. Use a mean in place of a sum."
)
_MOST_ROWS = 2**12  # This many rows are enough to show a loss that is no mean.
# This share of x away, the loss is well above its round-off even after a perfect fit.
_BESIDE = 0.01


def is_mean_over_rows(objective: OnRows, x: Array) -> jax.Array:
    """Returns whether weights of 1 change the loss neither at x nor beside it."""
    return _programs.call(_is_mean, objective.loss, objective.eps, x, objective.large_batch())


def _is_mean(loss: FlatLoss, eps: float, x: jax.Array, batch: PyTree) -> jax.Array:
    rows = batch.indices()
    batch = _slicing.take(batch, rows[:: max(len(rows) // _MOST_ROWS, 1)])
    points = loss.constraints.feasible(jnp.stack([x, x * (1 + _BESIDE)]))

    def values(counts: Array) -> jax.Array:
        weighted = dataclasses.replace(batch, counts=counts, shares=counts)
        return jax.lax.map(lambda x: loss.value(x, weighted), points)

    by_rows, whole = values(jnp.ones_like(batch.counts)), values(None)
    return ~(abs(by_rows - whole) > eps**0.5 * abs(whole).max()).any()
