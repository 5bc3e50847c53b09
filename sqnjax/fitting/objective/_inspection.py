"""Facts about the loss that tracing gives, before anything is compiled."""

from typing import Any

import jax
import jax.numpy as jnp

from sqnjax.core._types import PyTree
from sqnjax.data import _slicing
from sqnjax.fitting.objective._flat_loss import FlatLoss
from sqnjax.runtime import _programs, _unstable

_PRODUCT_BYTES = 2**26  # Hessian products are computed in groups of at most this many bytes.


def shapes(data: PyTree, rows: int) -> PyTree:
    """Returns the shapes and dtypes of a batch of this many rows."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (rows, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype)
        )

    return _slicing.map_rows(shape, data)


def inspect_value(loss: FlatLoss, batch: PyTree) -> tuple[Any, int]:
    """Returns the dtype of the loss, and the bytes of the largest array that it makes."""
    return _programs.analyse(_inspect_value, loss, batch)


def _inspect_value(loss: FlatLoss, batch: PyTree) -> tuple[Any, int]:
    traced = _programs.trace(FlatLoss.value, loss, vector(loss), batch)
    value = traced.out_info
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"loss must return one real number, but gave {value}. Take the mean over the batch."
        )
    return value.dtype, _unstable.largest_array(_own_trace(loss, batch))


def operations(loss: FlatLoss, batch: PyTree) -> float:
    return _programs.analyse(_operations, loss, batch)


def _operations(loss: FlatLoss, batch: PyTree) -> float:
    return _unstable.operations(_own_trace(loss, batch))


def check_aux(loss: FlatLoss, data: PyTree, rows: int, *, averaged: bool) -> None:
    """Raises now if the metrics would fail later, when that would cost the whole fit."""

    def sizes(rows: int) -> PyTree:
        found = _programs.trace(FlatLoss.aux, loss, vector(loss), shapes(data, rows)).out_info
        return [leaf.shape for leaf in jax.tree.leaves(found)]

    if sizes(rows) != sizes(max(rows // 2, 1) if averaged else rows):
        raise ValueError(
            "For data on disk, metrics are combined over chunks, so their shape cannot depend on "
            "the rows. Return means, sums or extremes."
        )


def with_products(loss: FlatLoss, batch: PyTree, directions: int) -> FlatLoss:
    """Returns the loss, set up for the Hessian's products with this many directions.

    That sets how many go at once, and whether they use forward mode or finite differences.
    """
    largest = max(inspect_value(loss, batch)[1], 1)
    loss = loss._replace(directions_at_once=min(max(_PRODUCT_BYTES // largest, 1), directions))
    own = _own_trace(loss, batch)
    if _unstable.may_lack_reverse_mode(own):
        loss = loss._replace(forward=_needs_forward_mode(loss, batch))
    if not _unstable.may_lack_forward_mode(own):
        return loss
    arguments = FlatLoss.products, loss, vector(loss), vector(loss, 1), batch
    return loss._replace(
        by_differences=not _unstable.can_compile(lambda: _programs.trace(*arguments))
    )


def _needs_forward_mode(loss: FlatLoss, batch: PyTree) -> bool:
    try:
        _programs.trace(FlatLoss.value_and_gradient, loss, vector(loss), batch)
    except (TypeError, ValueError, NotImplementedError):
        _programs.trace(
            FlatLoss.value_and_gradient, loss._replace(forward=True), vector(loss), batch
        )
        return True
    return False


def _own_trace(loss: FlatLoss, batch: PyTree) -> _unstable.Trace:
    """Returns the trace of the function that the user wrote."""
    function = FlatLoss.value if loss.given_gradient is None else FlatLoss.value_and_gradient
    return _programs.trace(function, loss, vector(loss), batch)


def vector(loss: FlatLoss, *leading: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*leading, loss.layout.size), loss.layout.dtype)
