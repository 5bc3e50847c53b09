"""The last checks and warnings of a fit. Pickles of release 0.2.0 look for `Fit` here."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._checks import is_traced
from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn
from sqnjax.data import _slicing
from sqnjax.fitting.engine import Ending, Fit, on_host
from sqnjax.fitting.engine._endings import WARNED
from sqnjax.fitting.objective import FlatLoss, Objective, OnRows, _chunks
from sqnjax.fitting.objective._model_state import settled_state
from sqnjax.fitting.objective._weighted import NOT_A_MEAN, is_mean_over_rows
from sqnjax.runtime import _programs

# Each parameter moves downhill by this share, which takes it past the edge that stopped the steps.
_DOWNHILL = 1e-3


def with_model(fit: Fit, objective: Objective) -> Fit:
    """Returns the fit with the model's fixed parts put back, repeated for each start."""

    def for_each_start(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray)
        return jnp.broadcast_to(leaf, fit.loss.shape + leaf.shape) if is_array else leaf

    fixed = objective.loss.fixed
    fixed = jax.tree.map(for_each_start, fixed) if fit.loss.ndim else fixed
    state = settled_state(objective, fit.params, several=fit.loss.ndim > 0)
    fixed = fixed if state is None else fixed._replace(state=state)
    return fit._replace(params=fixed.join(fit.params))


def checked_weighting(fit: Fit, objective: OnRows) -> Fit:
    """Returns a weighted fit after checking that its loss is a mean over rows, as weights need.

    If it is not, this raises, or under `jit` marks the fit as stalled.
    """
    params = jax.tree.map(lambda leaf: leaf[0], fit.params) if fit.loss.ndim else fit.params
    is_mean = is_mean_over_rows(objective, objective.loss.layout.flatten(params, jnp))
    if not is_traced(is_mean) and not is_mean:
        raise ValueError(NOT_A_MEAN)
    endings = jnp.where(is_mean, fit.history.metrics["ending"], int(Ending.NOT_A_MEAN))
    history = fit.history._replace(metrics=fit.history.metrics | {"ending": endings})
    return fit._replace(status=jnp.where(is_mean, fit.status, int(Status.STALLED)), history=history)


def announced(fit: Fit) -> Fit:
    """Returns the fit. It raises if the fit could not start, and warns of an unexpected ending."""
    if is_traced(fit):
        return fit
    if (np.asarray(fit.status) == Status.DIVERGED).any():
        culprit = "gradient" if np.isfinite(fit.loss).all() else "loss"
        culprit = "loss or gradient" if "excess_loss" in fit.history.metrics else culprit
        raise ValueError(
            f"The {culprit} is NaN or overflows at the start. Look for a log, root or norm of "
            "zero, or an exp of a large value, and start where loss and gradient are finite."
        )
    if fit._ending in WARNED:
        warn(fit.message)
    return fit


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
