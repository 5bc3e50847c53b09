"""The precision of the loss at a point, and the measurement of the Hessian there."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import ULPS, Point
from sqnjax.curvature import _hessian
from sqnjax.fitting.engine import Attempt
from sqnjax.fitting.objective import Objective, OnDraws, OnRows


class Resolution(NamedTuple):
    """The smallest changes in the loss that the dtype can resolve at a point."""

    grid: Array  # Rounding the parameters changes the loss by this much.
    finest: Array  # The parameters are too coarse to take a gain below this.
    least_error: Array  # This is the error in a computed loss if no terms cancel.
    round_off: Array  # This is the usual error in a computed loss.
    negligible: Array  # The dtype cannot resolve a gain below this.
    # Steps aim for this gain. It is smaller, so that a constant in the loss costs no digits.
    target: Array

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
    """Returns the attempt with the cost added, and the Hessian on a sample of rows or draws."""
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
