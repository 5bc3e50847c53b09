"""What the dtype can resolve at a point, and the Hessian there."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import ULPS, Point
from sqnjax.curvature import _hessian
from sqnjax.fitting.engine import Attempt
from sqnjax.fitting.objective import Objective, OnDraws, OnRows


class Resolution(NamedTuple):
    """What the dtype can tell apart, in units of the loss."""

    grid: Array  # the cost of rounding the parameters
    finest: Array  # a gain that the parameters are too coarse to take
    least_error: Array  # in a computed loss, if no terms cancel
    round_off: Array  # the error in a computed loss
    negligible: Array  # a gain that the dtype cannot resolve
    target: Array  # the gain to aim for: less, so that a constant in the loss costs no digits

    @classmethod
    def at(cls, objective: Objective, attempt: Attempt, point: Point) -> "Resolution":
        xp, eps, size, first = namespace(point.x), objective.eps, abs(point.value), attempt.first
        x_eps = float(jnp.finfo(objective.loss.layout.coarsest).eps)
        spacing = x_eps * xp.maximum(abs(point.x), x_eps * abs(first.x))
        grid = ((abs(attempt.diagonal) ** 0.5 * spacing) ** 2).sum() / 2
        least = xp.finfo(point.x.dtype).tiny ** 0.5 * xp.minimum(abs(first.value), 1)
        return cls(
            grid=grid,
            finest=4 * grid + least,
            least_error=ULPS * eps * (size + ULPS * eps * abs(first.value)),
            round_off=ULPS * eps * size + 4 * (size**0.5 * grid**0.5 + grid) + least,
            negligible=ULPS * eps * size + 4 * grid + least,
            target=ULPS * eps * xp.minimum(size, abs(first.value - point.value)) + grid + least,
        )


def measure_hessian(
    objective: OnRows | OnDraws, attempt: Attempt, point: Point, sample: Any, max_passes: Array
) -> tuple[Attempt, _hessian.Measurement]:
    """On a sample of rows or draws, which the attempt pays for."""
    measured = _hessian.measure(
        functools.partial(objective.products, point.x, sample=sample),
        point,
        _hessian.natural_lengths(point, attempt.diagonal, objective.eps),
        objective.product_accuracy,
        max_passes,
        objective.constraints.held(point),
    )
    cost = measured.passes * objective.cost(sample, len(point.x))
    return attempt.spend(cost)._replace(diagonal=measured.findings.diagonal), measured
