"""Explains a fit that stopped where the loss is finite but one row's derivative is not."""

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._checks import is_traced
from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.data import _slicing
from sqnjax.fitting.engine import Fit, on_host
from sqnjax.fitting.objective import FlatLoss, OnRows, _chunks
from sqnjax.runtime import _programs

# Each parameter moves downhill by this share, which takes it past the edge that stopped the steps.
_DOWNHILL = 1e-3


def require_finite_derivatives(fit: Fit, whole: OnRows) -> None:
    """Raises if a fit stalled next to a point at which some rows have no finite gradient.

    Steps treat such points as outside the loss's domain, and so may stop far from a minimum.
    """
    if is_traced(fit) or not np.isin(fit.status, (Status.STALLED, Status.DIVERGED)).all():
        return
    if whole.needs_python or whole.rows.mesh or not _chunks.takes_batches(whole, 1):
        return
    if not (np.isfinite(fit.loss).all() and _chunks.fits_in_memory(whole, whole.total)):
        return
    loss, whole = whole.loss, _chunks.in_chunks(whole, None, 1)
    with on_host():
        point = whole.point(x := loss.layout.flatten(fit.best().params, np))
        if np.isfinite(point.gradient).all():
            point = whole.point(x - _DOWNHILL * abs(x) * np.sign(point.gradient))
    if not np.isfinite(point.value) or np.isfinite(point.gradient).all():
        return
    broken = np.asarray(_programs.call(_broken_rows, whole.loss, point.x, whole.rows.own))
    if 0 < broken.sum() < len(broken):
        name = loss.layout.name(np.isfinite(point.gradient).argmin())
        raise ValueError(
            f"The loss is finite, but its gradient in {name} is NaN or infinite in row "
            f"{broken.argmax()} ({broken.sum()} in all), so the fit cannot go on. The usual cause "
            "is a power, root or log of 0. Keep the 0 away from it, as in "
            "jnp.where(x > 0, f(jnp.where(x > 0, x, 1)), value_at_zero)."
        )


def _broken_rows(loss: FlatLoss, x: jax.Array, data: PyTree) -> jax.Array:
    def is_broken(row: jax.Array) -> jax.Array:
        return ~jnp.isfinite(loss.value_and_gradient(x, _slicing.take(data, row[None]))[1]).all()

    return jax.lax.map(is_broken, jnp.arange(_slicing.count_rows(data)))
