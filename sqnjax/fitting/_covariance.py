"""`covariance` and `standard_errors`, which check their arguments and choose a formula."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sqnjax.core import _checks, _models
from sqnjax.core._arrays import Array, namespace
from sqnjax.core._layout import Layout
from sqnjax.core._squares import MeanSquares
from sqnjax.core._types import PyTree
from sqnjax.data import _slicing
from sqnjax.fitting.engine import arithmetic, on_host
from sqnjax.fitting.inference import _assumptions, _sandwich
from sqnjax.fitting.inference._lifting import refuse_derivatives
from sqnjax.fitting.objective import FlatLoss, OnRows, _chunks, mesh_for, on_all_rows
from sqnjax.fitting.objective._weighted import is_mean_over_rows
from sqnjax.runtime import _devices, _unstable

_MOST_PARAMETERS = 10_000  # The eigenvectors of a Hessian of this size already take minutes.
_LIVE_MATRICES = 24  # This many n × n matrices are alive while the Hessian is measured.


def standard_errors(
    loss: Callable[..., Any],
    params: PyTree,
    data: PyTree = None,
    robust: bool = True,
    *,
    has_aux: bool = False,
    frequency_weights: Any = None,
    clusters: Any = None,
    reduction: str = "mean",
    bounds: tuple[PyTree, PyTree] | None = None,
) -> PyTree:
    """Returns the roots of the [`covariance`][sqnjax.covariance]'s diagonal, shaped like `params`.

    Examples:
        >>> def loss(mean, batch):
        ...     return jnp.mean((batch - mean) ** 2)
        >>> print(f"{sqnjax.standard_errors(loss, 1.0, jnp.array([0.0, 2.0] * 50)):.3f}")
        0.100
    """
    arguments = loss, data, robust, has_aux, frequency_weights, clusters, reduction, bounds
    matrix, flat = _models.with_floats_held_if_needed(
        functools.partial(_covariance, *arguments), params
    )
    return flat.fixed.join(flat.layout.unflatten(jnp.sqrt(matrix.diagonal())))


def covariance(
    loss: Callable[..., Any],
    params: PyTree,
    data: PyTree = None,
    robust: bool = True,
    *,
    has_aux: bool = False,
    frequency_weights: Any = None,
    clusters: Any = None,
    reduction: str = "mean",
    bounds: tuple[PyTree, PyTree] | None = None,
) -> jax.Array:
    """Returns the covariance of the parameters that minimize a loss.

    With H the Hessian of a mean over rows and S the covariance of single rows' gradients, it is the
    sandwich H⁻¹ S H⁻¹ / rows (White's HC0). Parameters that the data does not determine are named
    in a warning. Their variance is infinite, and their covariances are NaN.
    [The guide](errors.md) has every formula, and what is checked.

    Args:
        loss: `loss(params, data)`, as for [`minimize`][sqnjax.minimize].
        params: Its minimum, such as `fit.params`. The formula does not hold with L1.
        data: As for `minimize`. It goes through the rows in chunks.
        robust: If false, it is H⁻¹ / rows, which is right only if the loss is the mean negative
            log-likelihood of a true model. For [`mean_squares`][sqnjax.mean_squares] it is
            s² (JᵀJ)⁻¹, as in SciPy's `curve_fit`.
        has_aux: The loss returns `(value, metrics)`.
        frequency_weights: How often each row occurs: an array, a series or the name of a column.
        clusters: A label for each row, in the same forms. Rows with one label may depend on each
            other. There is no small-sample factor.
        reduction: `"sum"` if the loss is a total. With `robust=False` it is then H⁻¹, for any
            negative log-likelihood: its rows need not be independent, and `data` is optional.
        bounds: Those of the fit. A parameter that one of them holds counts as fixed, and its
            variance is 0.

    Returns:
        A matrix in the order of `jax.flatten_util.ravel_pytree(params)`. Under `jit`, input that
        would raise an error gives NaN.
    """
    arguments = loss, data, robust, has_aux, frequency_weights, clusters, reduction, bounds
    return _models.with_floats_held_if_needed(functools.partial(_covariance, *arguments), params)[0]


def _covariance(
    function: Callable[..., Any],
    data: PyTree,
    robust: bool,
    has_aux: bool,
    weights: Any,
    clusters: Any,
    reduction: str,
    bounds: Any,
    params: PyTree,
) -> tuple[jax.Array, FlatLoss]:
    fitted, fixed = _models.split(params)
    layout, traced = Layout.of(fitted), _unstable.is_tracing()
    robust, has_aux = _checks.flag("robust", robust), _checks.flag("has_aux", has_aux)
    _require_suitable(layout, function, robust, clusters, reduction)
    is_total = reduction == "sum" and not robust and weights is None
    is_classical = isinstance(function, MeanSquares) and not robust
    if reduction == "sum" and not is_total:
        function = Partial(_per_row, function, has_aux)
    if isinstance(function, MeanSquares) and (has_aux or function.has_aux):
        function, has_aux = MeanSquares(Partial(_first, function.residuals), False), False
    if data is None and not (is_total or is_classical):
        raise ValueError(_assumptions.NOT_A_MEAN)
    with arithmetic(mesh := mesh_for(data, None)), on_host():
        loss = FlatLoss.checked(function, layout, fixed, bounds, None, has_aux)
        whole = on_all_rows(loss, data, mesh, weights, clusters)
        x = layout.flatten(fitted, jnp if traced else np)
        is_inside = _require_inside(loss, x)
        refuse_derivatives("covariance and standard_errors", whole, x)
        if is_total:
            found = _sandwich.of_a_total(_chunks.in_chunks(whole, None, layout.size), x)
        elif is_classical:
            chunk = (
                _chunks.choose_chunk(whole, batched=False, wanted=False)
                if whole.needs_python
                else None
            )
            found = _sandwich.of_residuals(_chunks.in_chunks(whole, chunk, len(x)), x)
        else:
            found = _of_a_mean(whole, x, robust)
        if weights is not None:
            found = found._replace(is_mean=found.is_mean & is_mean_over_rows(whole, x))
        if not traced:
            _assumptions.announce(found, whole)
        xp = namespace(found.matrix)
        unknown = xp.where(xp.eye(layout.size, dtype=bool), xp.inf, xp.nan)
        matrix = (found.matrix + found.matrix.T) / 2
        matrix = xp.where(found.undetermined[:, None] | found.undetermined, unknown, matrix)
        is_valid = is_inside & found.is_mean & found.is_convex & (found.num_clusters != 1)
        return jnp.asarray(xp.where(is_valid, matrix, xp.nan), layout.dtype), loss


def _of_a_mean(whole: OnRows, x: Array, robust: bool) -> _sandwich.Estimate:
    if not _chunks.takes_batches(whole, 1):
        raise ValueError(_assumptions.NOT_A_MEAN)
    _assumptions.require_rows(whole, robust)
    chunk = _chunks.choose_chunk(whole, batched=False, wanted=False)
    return _sandwich.of_a_mean(_chunks.in_chunks(whole, chunk, directions=len(x)), x, robust)


def _require_inside(loss: FlatLoss, x: Array) -> Array:
    """Returns whether x is inside the bounds. Outside `jit`, it raises if x is not."""
    lower, upper = loss.constraints.box
    outside = (x < lower) | (x > upper)
    if not _checks.is_traced(outside) and outside.any():
        raise ValueError(
            f"{loss.layout.name(outside.argmax())} lies outside its bounds. Pass the params of a "
            "fit with these bounds."
        )
    return ~outside.any()


def _per_row(total: Callable[..., Any], has_aux: bool, params: PyTree, batch: PyTree) -> Any:
    output, rows = total(params, batch), _slicing.count_rows(batch)
    return (output[0] / rows, output[1]) if has_aux else output / rows


def _first(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)[0]


def _require_suitable(
    layout: Layout, function: Any, robust: bool, clusters: Any, reduction: str
) -> None:
    if reduction not in ("mean", "sum"):
        raise ValueError(
            f'reduction is {reduction!r}. Pass "mean" or "sum", whichever the loss is.'
        )
    if reduction == "sum" and isinstance(function, MeanSquares):
        raise ValueError("mean_squares gives a mean. Leave out reduction.")
    if clusters is not None and not robust:
        raise ValueError("Clustered errors are robust ones. Leave out robust=False, or clusters.")
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("params has complex leaves. Pass their real and imaginary parts apart.")
    needed = _LIVE_MATRICES * layout.size**2 * layout.dtype.itemsize
    if layout.size > _MOST_PARAMETERS or needed > _devices.memory_bytes():
        raise ValueError(
            f"{layout.size:,} parameters are too many for an n × n matrix: the work needs "
            f"{needed / 2**30:,.0f} GiB. Pass fewer, and let the loss hold the rest."
        )
