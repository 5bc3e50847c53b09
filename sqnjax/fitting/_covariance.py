"""The sampling covariance of fitted parameters."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _arrays, _models
from sqnjax.core._arrays import Array, divide, namespace
from sqnjax.core._layout import Layout
from sqnjax.core._point import Point
from sqnjax.core._types import PyTree
from sqnjax.curvature import _hessian
from sqnjax.data import _slicing
from sqnjax.fitting.engine import arithmetic, on_host
from sqnjax.fitting.objective import FlatLoss, OnRows, _chunks, _inspection, mesh_for, on_all_rows
from sqnjax.runtime import _devices, _programs

_MOST_PARAMETERS, _LIVE_MATRICES = 10_000, 24
_ROW_BYTES = 2**24  # for the gradients of single rows that are computed together
_MOST_NAMES = 10
_NOT_A_MEAN = (
    "Standard errors need a loss that is a mean over independent rows, and this one is not. Use a "
    "mean in place of a sum, normalize any weights beforehand, and drop rows that it ignores."
)


def standard_errors(
    loss: Callable[..., Any],
    params: PyTree,
    data: PyTree,
    robust: bool = True,
    *,
    has_aux: bool = False,
) -> PyTree:
    """The root of the diagonal of [`covariance`][sqnjax.covariance], shaped like `params`.

    Examples:
        >>> def loss(mean, batch):
        ...     return jnp.mean((batch - mean) ** 2)
        >>> print(f"{sqnjax.standard_errors(loss, 1.0, jnp.array([0.0, 2.0] * 50)):.3f}")
        0.100
    """
    matrix, flat = _covariance(loss, params, data, robust, has_aux)
    return flat.fixed.join(flat.layout.unflatten(jnp.sqrt(matrix.diagonal())))


def covariance(
    loss: Callable[..., Any],
    params: PyTree,
    data: PyTree,
    robust: bool = True,
    *,
    has_aux: bool = False,
) -> jax.Array:
    """The covariance of the parameters that minimize a mean over independent rows.

    With H the Hessian of the loss and S the covariance of single rows' gradients, it is the
    sandwich H⁻¹ S H⁻¹ / rows (White's HC0). Parameters that the data does not determine are named
    in a warning. Their variance is infinite, and their covariances are NaN.

    Args:
        loss: `loss(params, data)`, as for [`minimize`][sqnjax.minimize].
        params: Its minimum, such as `fit.params`. The formula does not hold on a bound, or with L1.
        data: As for `minimize`. It goes through the rows in chunks.
        robust: If false, it is H⁻¹ / rows, which is right only if the loss is the mean negative
            log-likelihood of a true model.
        has_aux: The loss returns `(value, metrics)`.

    Returns:
        A matrix in the order of `jax.flatten_util.ravel_pytree(params)`. Under `jit`, input that
        would raise an error gives NaN.
    """
    return _covariance(loss, params, data, robust, has_aux)[0]


class _Estimate(NamedTuple):
    matrix: Array
    undetermined: Array
    is_mean: Array
    is_convex: Array
    distance: Array  # to the minimum, in standard errors
    blur: Array


def _covariance(
    function: Callable[..., Any], params: PyTree, data: PyTree, robust: bool, has_aux: bool
) -> tuple[jax.Array, FlatLoss]:
    fitted, fixed = _models.split(params)
    layout, traced = Layout.of(fitted), _programs.is_tracing()
    _require_suitable(layout, data)
    with arithmetic(), on_host():
        loss = FlatLoss(function, layout, fixed, has_aux=bool(has_aux))
        whole = on_all_rows(loss, data, mesh_for(data, None))
        if not _chunks.takes_batches(whole, 1):
            raise ValueError(_NOT_A_MEAN)
        chunk = _chunks.choose_chunk(whole, batched=False, wanted=False)
        objective = _chunks.in_chunks(whole, chunk, directions=layout.size)
        found = _estimate(objective, layout.flatten(fitted, jnp if traced else np), robust)
        if not traced:
            _announce(found, objective)
        xp = namespace(found.matrix)
        unknown = xp.where(xp.eye(layout.size, dtype=bool), xp.inf, xp.nan)
        matrix = xp.where(found.undetermined[:, None] | found.undetermined, unknown, found.matrix)
        return jnp.asarray(
            xp.where(found.is_mean & found.is_convex, matrix, xp.nan), layout.dtype
        ), loss


def _require_suitable(layout: Layout, data: PyTree) -> None:
    if data is None:
        raise ValueError(_NOT_A_MEAN)
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("params has complex leaves. Pass their real and imaginary parts apart.")
    needed = _LIVE_MATRICES * layout.size**2 * layout.dtype.itemsize
    if layout.size > _MOST_PARAMETERS or needed > _devices.memory_bytes():
        raise ValueError(
            f"{layout.size:,} parameters are too many for an n × n matrix: the work needs "
            f"{needed / 2**30:,.0f} GiB. Pass fewer, and let the loss hold the rest."
        )


def _estimate(objective: OnRows, x: Array, robust: bool) -> _Estimate:
    xp, rows, eps = namespace(x), objective.total, objective.eps
    point = objective.point(x, rows)
    measured = _hessian.measure(
        lambda directions: objective.products(x, directions, rows),
        point,
        _hessian.natural_lengths(point, xp.zeros_like(x), eps),
        objective.product_accuracy,
        max_passes=3,
        held=xp.zeros_like(x, bool),
    )
    # In this basis H is the identity, so no digits are lost to its condition number.
    basis, findings = measured.basis, measured.findings
    value, size, slopes, squares = objective.mean(_moments_of_rows, rows, x, basis)
    spread = squares - xp.outer(slopes, slopes)
    matrix = basis @ (spread @ basis.T if robust else basis.T) / rows

    whole = point if objective.chunk is None else _chunks.unsplit(objective).point(x, rows)
    grid = (abs(findings.diagonal) * (eps * x) ** 2).sum()  # the cost of rounding the parameters
    round_off = 1e3 * eps * size + 16 * ((size * grid) ** 0.5 + grid)
    error = whole.gradient @ basis - slopes
    is_mean = (abs(whole.value - value) <= round_off) & (error @ error <= round_off)
    distance = (divide(slopes**2, spread.diagonal() + round_off) * rows).max() ** 0.5
    undetermined = _undetermined(objective, point, measured)
    is_convex = findings.complete & (abs(findings.diagonal) @ findings.concave**2 < 1e3)
    is_convex = findings.complete & ~(is_convex & (findings.concave * ~undetermined).any())
    return _Estimate(
        (matrix + matrix.T) / 2, undetermined, is_mean, is_convex, distance, findings.blur
    )


def _moments_of_rows(loss: FlatLoss, x: jax.Array, basis: jax.Array, batch: PyTree) -> PyTree:
    """Means over single rows: of the loss, its size, its gradient, and that times itself."""

    def of_row(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return loss.value_and_gradient(x, _slicing.take(batch, index[None]))

    count = _slicing.count_rows(batch)
    largest = _inspection.inspect_value(loss, _inspection.shapes(batch, 1))[1]
    at_once = int(np.clip(_ROW_BYTES // max(largest, x.nbytes), 1, count))
    values, gradients = lax.map(of_row, jnp.arange(count), batch_size=at_once)
    slopes = gradients @ basis
    return values.mean(), abs(values).mean(), slopes.mean(axis=0), slopes.T @ slopes / count


def _undetermined(objective: OnRows, point: Point, measured: _hessian.Measurement) -> Array:
    """The parameters that take part in a direction with no curvature, or with none that lasts."""
    xp, basis, diagonal = namespace(point.x), measured.basis, abs(measured.findings.diagonal)
    # Where the loss only levels off, as under separation, a Newton step cuts the curvature by e.
    beyond = point.x - basis @ (point.gradient @ basis)
    later = objective.products(beyond, basis.T, objective.total) @ basis
    curvatures, vectors = _arrays.eigh(later)
    settled = measured.findings.gain <= 1e-3 * (abs(point.value) + 1) / objective.total
    fading = basis @ vectors
    in_basis = diagonal @ fading**2 > 0.1 / len(diagonal)  # the others are its columns of zeros
    fading = fading * ((abs(curvatures) < 0.6) & in_basis & settled)

    weights = xp.where(diagonal > 0, diagonal, abs(point.value) / measured.lengths**2) ** 0.5

    def taking_part(directions: Array, least: float) -> Array:
        sizes = abs(directions) * weights[:, None]
        return (sizes > least * sizes.max(axis=0)).any(axis=1)

    least = 30 * objective.product_accuracy**0.5
    flat = taking_part(measured.undetermined, least) | (diagonal == 0)
    return flat | taking_part(fading, 1e-3)


def _announce(found: _Estimate, objective: OnRows) -> None:
    if not found.is_mean:
        raise ValueError(_NOT_A_MEAN + " It must also be finite at params.")
    if not found.is_convex:
        raise ValueError(
            "params is not a minimum: the Hessian there is not finite, or has negative curvature. "
            "Pass the params of a fit that converged."
        )
    notes = []
    if (count := int(found.undetermined.sum())) > 0:
        indices = np.flatnonzero(found.undetermined)[:_MOST_NAMES]
        names = ", ".join(map(objective.loss.layout.name, indices))
        more = f" and {count - _MOST_NAMES} more" if count > _MOST_NAMES else ""
        notes.append(
            f"The data leaves {names}{more} undetermined, so their errors are infinite. Look for "
            f"unused parameters, separation, or columns that are collinear in {objective.dtype}."
        )
    elif found.distance > 0.1:
        notes.append(
            f"params is {found.distance:.2g} standard errors from the minimum, so these may be "
            "wrong. Pass the params of a fit that converged, with no active bound and no L1."
        )
    if found.blur > 1e-2:
        notes.append(f"{objective.dtype} leaves these errors few digits. Centre the columns.")
    if notes:
        warnings.warn(" ".join(notes), RuntimeWarning, stacklevel=4)
