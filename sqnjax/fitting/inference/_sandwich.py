"""The formulas for the covariance at a minimum, and the checks of their assumptions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _arrays
from sqnjax.core._arrays import Array, divide, namespace
from sqnjax.core._point import BEYOND_ROUND_OFF, ULPS, Point
from sqnjax.core._types import PyTree
from sqnjax.curvature._hessian import Measurement, measure, natural_lengths
from sqnjax.data import _slicing
from sqnjax.data._per_row import Labelled
from sqnjax.fitting.objective import FlatLoss, OnRows, _chunks, _inspection
from sqnjax.runtime import _programs

# The gradients of single rows are computed in groups of at most this many bytes.
_ROW_BYTES = 2**24
# Any residual that is not padding is nonzero after one of these moves, in natural lengths.
_ELSEWHERE = np.array([0, 0.01, 0.7, -0.7])
# A Newton step keeps all the curvature at a minimum, and 1/e of it on an exponential tail.
_FADING = 0.6
_SETTLED = 1e-3  # No estimate would notice a gain of this share of one row's loss.


class Estimate(NamedTuple):
    matrix: Array
    undetermined: Array
    is_convex: Array
    blur: Array
    distance: Array  # This is the distance to the minimum, in standard errors.
    # This is the curvature over one standard error, relative to that at the point.
    wider_curvature: Array = 1.0
    is_mean: Array = True
    # This is the variance of the rows' gradients, relative to a true likelihood's.
    dispersion: Array = 1.0
    vanishing: Array = False  # These are the parameters whose rows show no spread at all.
    num_clusters: Array = None  # Only clusters with some weight count.


class _RowMoments(NamedTuple):
    """Weighted means over single rows. Gradients are in a basis where the Hessian is I."""

    value: Array
    size: Array
    slopes: Array
    squares: Array
    count: Array
    cluster_slopes: Array = None
    cluster_shares: Array = None


def of_a_total(objective: OnRows, x: Array) -> Estimate:
    """Returns H⁻¹, for a negative log-likelihood whose rows may depend on each other."""
    point, measured = _measured(objective, x)
    basis, findings = measured.basis, measured.findings
    found = _judged(objective, point, measured, basis @ basis.T, (2 * findings.gain) ** 0.5)
    return found._replace(wider_curvature=_wider_curvature(objective, point, basis, 1 + 0 * x))


def of_a_mean(objective: OnRows, x: Array, robust: bool) -> Estimate:
    xp, eps, (point, measured) = namespace(x), objective.eps, _measured(objective, x)
    basis, diagonal = measured.basis, abs(measured.findings.diagonal)
    clusters = getattr(objective.rows.own, "num_clusters", 0)
    # With at least as many rows in a chunk as there are clusters, their sums take linear time.
    means = _chunks.at_least(objective, clusters).mean(_moments, objective.total, x, basis)
    rows = objective.total * means.count
    by_row = means.squares - xp.outer(means.slopes, means.slopes)
    spread, num_clusters = by_row if robust else xp.eye(len(x), dtype=x.dtype), None
    if clusters:
        sums = means.cluster_slopes - means.cluster_shares[:, None] * means.slopes
        num_clusters = (means.cluster_shares > 0).sum()
        # The clusters' sums are centred, which leaves them one degree of freedom fewer.
        correction = xp.asarray(num_clusters / xp.maximum(num_clusters - 1, 1), x.dtype)
        spread = correction * rows * sums.T @ sums

    whole = _chunks.unsplit(objective).point(x) if objective.chunk else point
    # Rounding the parameters changes the loss by this much.
    grid = (diagonal * (eps * x) ** 2).sum()
    round_off = BEYOND_ROUND_OFF * eps * means.size + ULPS * ((means.size * grid) ** 0.5 + grid)
    error = whole.gradient @ basis - means.slopes
    distance = (divide(means.slopes**2, by_row.diagonal() + round_off) * rows).max() ** 0.5
    matrix = basis @ spread @ basis.T / rows
    dispersion = by_row.trace() / xp.maximum(basis.any(axis=0).sum(), 1)
    typical = (basis**2).sum(axis=1) * dispersion / rows
    are_alike = by_row.trace() <= BEYOND_ROUND_OFF * eps * (
        means.squares.trace() + eps * means.size
    )
    # A perfect fit really has no error.
    are_alike &= robust & (means.size > BEYOND_ROUND_OFF * grid)
    return _judged(objective, point, measured, matrix, distance)._replace(
        wider_curvature=_wider_curvature(objective, point, basis, spread.diagonal() / rows),
        is_mean=(abs(whole.value - means.value) <= round_off) & (error @ error <= round_off),
        dispersion=1.0 if robust else dispersion,
        vanishing=(are_alike | (matrix.diagonal() < BEYOND_ROUND_OFF * eps * typical))
        & ~measured.findings.held,
        num_clusters=num_clusters,
    )


def of_residuals(objective: OnRows, x: Array) -> Estimate:
    """Returns s² (JᵀJ)⁻¹, where s² is the sum of squares over the degrees of freedom."""
    xp, point = namespace(x), objective.point(x)

    def products(directions: Array) -> Array:
        return objective.mean(_gauss_newton_products, objective.total, x, directions)

    lengths, held = natural_lengths(point, xp.zeros_like(x), objective.eps), _held(objective, point)
    has_forward_mode = _programs.analyse(
        _has_forward_mode, objective.loss, x, _one_chunk(objective)
    )
    accuracy = objective.eps if has_forward_mode else objective.eps ** (2 / 3)
    measured = measure(products, point, lengths, accuracy, 3, held)
    elsewhere = x + _ELSEWHERE[:, None].astype(x.dtype) * _random_signs(x) * lengths
    squares = xp.round(
        objective.total * objective.mean(_observations, objective.total, elsewhere), 3
    )
    basis, findings = measured.basis, measured.findings
    freedom = squares - basis.any(axis=0).sum()
    variance = xp.where(freedom > 0, 2 * point.value / freedom, xp.nan)
    floor = (abs(findings.diagonal) * (ULPS * objective.eps * x) ** 2).sum()
    distance = divide(2 * findings.gain, variance + floor) ** 0.5
    undetermined = _without_curvature(objective, point, measured)
    matrix = variance * basis @ basis.T
    return Estimate(matrix, undetermined, findings.complete, findings.blur, distance)


def _measured(objective: OnRows, x: Array) -> tuple[Point, Measurement]:
    xp, point = namespace(x), objective.point(x)
    return point, measure(
        lambda directions: objective.products(x, directions, objective.total),
        point,
        natural_lengths(point, xp.zeros_like(x), objective.eps),
        objective.product_accuracy,
        max_passes=3,
        held=_held(objective, point),
    )


def _judged(
    objective: OnRows, point: Point, measured: Measurement, matrix: Array, distance: Array
) -> Estimate:
    findings = measured.findings
    undetermined = _without_curvature(objective, point, measured) | _fading(
        objective, point, measured
    )
    # Along a curved valley of equal minima, too, the curvature can be negative, but only just.
    is_concave = abs(findings.diagonal) @ findings.concave**2 < BEYOND_ROUND_OFF
    is_convex = findings.complete & ~(is_concave & (findings.concave * ~undetermined).any())
    return Estimate(matrix, undetermined, is_convex, findings.blur, distance)


def _wider_curvature(objective: OnRows, point: Point, basis: Array, variances: Array) -> Array:
    """Returns the curvature across one standard error, relative to that at the point.

    It comes from the gradients at both ends of one direction, which mixes all columns of the basis.
    """
    signs = _random_signs(point.x)
    heading = signs * abs(variances / len(signs)) ** 0.5 * basis.any(axis=0)
    ends = [objective.point(point.x + side * basis @ heading) for side in (-1, 1)]
    moved = ends[1].x - ends[0].x
    ratio = (ends[1].gradient - ends[0].gradient) @ moved / (4 * heading @ heading)
    is_resolved = (abs(moved) > BEYOND_ROUND_OFF * objective.eps * abs(point.x)).any()
    return namespace(point.x).where(is_resolved, ratio, 1)


def _moments(loss: FlatLoss, x: jax.Array, basis: jax.Array, batch: PyTree) -> _RowMoments:
    count, is_labelled = _slicing.count_rows(batch), isinstance(batch, Labelled)
    labelled = batch if is_labelled else Labelled(batch, None, None, None, 0)
    plain = Labelled(labelled.data, None, None, None, 0) if is_labelled else batch

    def of_row(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return loss.value_and_gradient(x, _slicing.take(plain, index[None]))

    largest = _inspection.inspect_value(loss, _inspection.shapes(plain, 1))[1]
    at_once = int(np.clip(_ROW_BYTES // max(largest, x.nbytes), 1, count))
    values, gradients = lax.map(of_row, labelled.indices(), batch_size=at_once)
    has_counts, slopes = labelled.counts is not None, gradients @ basis
    shares = (labelled.shares.astype(x.dtype) if has_counts else jnp.ones_like(values)) / count
    weighted, mean_count = shares[:, None] * slopes, labelled.counts.mean() if has_counts else 1
    found = shares @ values, shares @ abs(values), weighted.sum(axis=0), weighted.T @ slopes
    sums = [] if labelled.clusters is None else [weighted, shares]
    sums = [jax.ops.segment_sum(each, labelled.clusters, labelled.num_clusters) for each in sums]
    return _RowMoments(*found, jnp.asarray(mean_count, x.dtype), *sums)


def _gauss_newton_products(
    loss: FlatLoss, x: jax.Array, directions: jax.Array, batch: PyTree
) -> jax.Array:
    residuals = loss.residuals(batch)
    _, push, pull = residuals.linearized(x)
    found = lax.map(lambda each: pull(push(each)), directions, batch_size=loss.directions_at_once)
    return found * (2 / residuals.count(x))


def _observations(loss: FlatLoss, points: jax.Array, batch: PyTree) -> jax.Array:
    """Returns the mean number of residuals in a row, not counting padding.

    A residual counts as padding if it is zero at all of the `points`.
    """
    residuals, is_weighted = loss.residuals(batch), getattr(batch, "counts", None) is not None
    values = lax.map(residuals, points)
    observed = (abs(values) > 0).any(axis=0).astype(points.dtype)
    rows = 1 if batch is None else _slicing.count_rows(batch)
    pieces = jnp.split(observed, np.cumsum(residuals.sizes(points[0]))[:-1])
    if is_weighted:  # Every leaf then has the rows as its first axis.
        pieces = [batch.counts.astype(points.dtype) @ each.reshape(rows, -1) for each in pieces]
    return jnp.asarray(sum(each.sum() for each in pieces)) / rows


def _has_forward_mode(loss: FlatLoss, x: jax.Array, batch: PyTree) -> bool:
    return loss.residuals(batch).has_forward_mode(x)


def _one_chunk(objective: OnRows) -> PyTree:
    return _inspection.shapes(objective.rows.own, objective.chunk or objective.total)


def _held(objective: OnRows, point: Point) -> Array:
    return objective.constraints.held(point) | namespace(point.x).zeros_like(point.x, bool)


def _random_signs(like: Array) -> np.ndarray:
    return np.random.default_rng(0).choice([-1, 1], len(like)).astype(like.dtype)


def _without_curvature(objective: OnRows, point: Point, measured: Measurement) -> Array:
    # An eigenvector's entries are wrong by about this much.
    least = 30 * objective.product_accuracy**0.5
    flat = _taking_part(point, measured, measured.undetermined, least)
    return (flat | (measured.findings.diagonal == 0)) & ~measured.findings.held


def _fading(objective: OnRows, point: Point, measured: Measurement) -> Array:
    """Returns the parameters along which the loss only levels off, as it does under separation.

    There, a Newton step cuts the curvature.
    """
    basis, diagonal = measured.basis, abs(measured.findings.diagonal)
    beyond = point.x - basis @ (point.gradient @ basis)
    curvatures, vectors = _arrays.eigh(objective.products(beyond, basis.T, objective.total) @ basis)
    settled = measured.findings.gain <= _SETTLED * (abs(point.value) + 1) / objective.total
    directions = basis @ vectors
    # This leaves out the basis's columns of zeros.
    in_basis = diagonal @ directions**2 > 0.1 / len(diagonal)
    fading = (abs(curvatures) < _FADING) & in_basis & settled
    return _taking_part(point, measured, directions * fading, 1 / BEYOND_ROUND_OFF)


def _taking_part(point: Point, measured: Measurement, directions: Array, least: float) -> Array:
    diagonal, stand_in = abs(measured.findings.diagonal), abs(point.value) / measured.lengths**2
    weights = namespace(point.x).where(diagonal > 0, diagonal, stand_in) ** 0.5
    sizes = abs(directions) * weights[:, None]
    return (sizes > least * sizes.max(axis=0)).any(axis=1)
