"""Frequency weights: a mean over rows, as if each row were repeated so many times."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from sqnjax.core import _models
from sqnjax.core._arrays import Array
from sqnjax.core._squares import MeanSquares
from sqnjax.core._types import PyTree
from sqnjax.data import _frames, _slicing
from sqnjax.data._per_row import Labelled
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Weighted:
    """A loss with its rows weighted.

    It is right only for a mean over rows, which callers must check.
    """

    loss: Any
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, params: PyTree, batch: Labelled) -> Any:
        if batch.counts is None:
            return _frames.call(self.loss, params, batch.data)

        def of_row(params: PyTree, index: jax.Array) -> Any:
            return _frames.call(self.loss, params, _slicing.take(batch.data, index[None]))

        fitted, fixed = _models.split(params)  # This lets each call get a module of its own.
        found = jax.vmap(lambda index: of_row(fixed.join(fitted), index))(batch.indices())
        if not (self.has_aux and isinstance(found, tuple | list) and len(found) == 2):
            return jax.tree.map(lambda values: _mean(values, batch), found)
        whole = _frames.call(self.loss, params, _slicing.take(batch.data, batch.indices()))[1]
        return _mean(found[0], batch), jax.tree.map(
            lambda *both: _metric(batch, *both), whole, found[1]
        )


def weighted(loss: Any, has_aux: bool) -> Any:
    """Returns the weighted loss.

    For a mean of squares, each row's residuals are scaled by √share.
    """
    if isinstance(loss, MeanSquares) and not has_aux:
        return MeanSquares(Partial(_scaled_residuals, loss.residuals), False)
    return Weighted(loss, has_aux)


def _scaled_residuals(residuals: Any, params: PyTree, batch: Labelled) -> PyTree:
    if batch.counts is None:
        return _frames.call(residuals, params, batch.data)
    fitted, fixed = _models.split(params)

    def of_row(index: jax.Array, share: jax.Array) -> PyTree:
        found = _frames.call(residuals, fixed.join(fitted), _slicing.take(batch.data, index[None]))
        return jax.tree.map(lambda x: x * jnp.sqrt(share).astype(jnp.result_type(x, 0.0)), found)

    return jax.vmap(of_row)(batch.indices(), batch.shares)


def _mean(values: jax.Array, batch: Labelled) -> jax.Array:
    dtype = jnp.result_type(values, 0.0)
    return jnp.tensordot(batch.shares.astype(dtype), values.astype(dtype), 1) / len(values)


def _metric(batch: Labelled, whole: Any, of_rows: jax.Array) -> jax.Array:
    """Returns a weighted metric. Means and sums are weighted, and extremes stay as they are.

    So does a metric with an entry for each row. Any other becomes NaN.
    """
    if jnp.shape(whole) != of_rows.shape[1:]:
        return whole
    close = float(jnp.finfo(jnp.result_type(whole, 0.0)).eps) ** 0.5

    def is_its(reduced: jax.Array) -> jax.Array:
        return (
            abs(reduced + 0.0 - whole)
            <= close * abs(of_rows + 0.0).max(axis=0) * len(of_rows) ** 0.5
        )

    total = jnp.tensordot(batch.counts, of_rows + 0.0, 1)
    is_extreme = (of_rows == whole).any(axis=0)
    cases = [is_its(of_rows.mean(axis=0)), is_its(of_rows.sum(axis=0)), is_extreme]
    return jnp.select(cases, [_mean(of_rows, batch), total, whole], jnp.nan)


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
