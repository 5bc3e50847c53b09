"""A quasi-Newton step with a line search, for any curvature model that takes Bs."""

from collections.abc import Callable
from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace, update_if
from sqnjax.core._point import Move, Point
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel, inverse_bfgs
from sqnjax.curvature._hessian import Measurement
from sqnjax.steps._line_search import LONGEST_STEP, Trial, line_search
from sqnjax.steps._region import Region

Evaluate = Callable[[Array], Point]
# A line search stays this far inside its bracket, so a longer step has hit the limit.
_NEAR_THE_LIMIT = 0.9


def longest_step(region: Region | None, direction: Array) -> Array:
    return LONGEST_STEP if region is None else region.longest_step(direction)


def searched(
    trial: Callable[[Array], Trial], start: Trial, longest: Array, **limits: Array
) -> Move:
    """Runs `line_search` over trials that carry their points, and returns the `Move` it finds."""
    best, evaluations = line_search(trial, start, longest=longest, **limits)
    held_back = best.step > _NEAR_THE_LIMIT * longest
    return Move(start.details, best.details, best.step, evaluations, held_back)


class Descent(NamedTuple):
    """A point with its curvature model, which works in coordinates z with x = basis · z."""

    point: Point
    basis: Array | None
    curvature: PyTree

    def precondition(self, model: CurvatureModel, gradient: Array) -> Array:
        return self._to_x(model.precondition(self.curvature, self._to_z(gradient)))

    def gain(self, model: CurvatureModel, gradient: Array) -> Array:
        """Returns the decrease in the loss that the model predicts for a full step."""
        gradient = self._to_z(gradient)
        return gradient @ model.precondition(self.curvature, gradient) / 2

    def step(
        self, model: CurvatureModel, evaluate: Evaluate, region: Region | None, **limits: Array
    ) -> tuple["Descent", Move]:
        """Searches along the model's direction, and gives the model the pair from that search."""
        here, gradient = self.point, self._to_z(self.point.gradient)
        heading = -model.precondition(self.curvature, gradient)
        direction = self._to_x(heading)

        def trial(step: Array) -> Trial:
            end = evaluate(here.x + step * direction)
            return Trial(step, end.value, end.gradient @ direction, end)

        zero = namespace(here.x).zeros_like(here.value)
        start = Trial(zero, here.value, here.gradient @ direction, here)
        move = searched(trial, start, longest_step(region, direction), **limits)

        def absorb(curvature: PyTree) -> PyTree:
            y = self._to_z(move.end.gradient - here.gradient)
            return model.absorb(curvature, move.step * heading, y, -move.step * gradient)[0]

        curvature = update_if(move.informative, absorb, self.curvature)
        return Descent(move.end, self.basis, curvature), move

    def restarted(self, measured: Measurement) -> "Descent":
        return Descent(self.point, measured.basis, inverse_bfgs().init(self.point.x))

    def _to_z(self, gradient: Array) -> Array:
        return gradient if self.basis is None else gradient @ self.basis

    def _to_x(self, direction: Array) -> Array:
        return direction if self.basis is None else self.basis @ direction
