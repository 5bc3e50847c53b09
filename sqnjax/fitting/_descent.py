"""A quasi-Newton step with a line search, for any curvature model."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from sqnjax.core._arrays import Array, namespace, update_if
from sqnjax.core._types import PyTree
from sqnjax.curvature import inverse_bfgs
from sqnjax.curvature._model import CurvatureModel, absorb_pair
from sqnjax.fitting._hessian import Measurement
from sqnjax.fitting._point import Move, Point
from sqnjax.fitting._region import Region
from sqnjax.steps._line_search import LONGEST_STEP, Trial, line_search


def longest_step(region: Region | None, direction: Array) -> Array:
    return LONGEST_STEP if region is None else region.longest_step(direction)


def search(
    evaluate: Callable[[Array], Point],
    start: Point,
    direction: Array,
    longest: Array = float("inf"),
    **limits: Array,
) -> Move:
    """`longest` and `limits` go to `line_search`."""

    def trial(step: Array, point: Point) -> Trial:
        return Trial(step, point.value, point.gradient @ direction, point)

    best, evaluations = line_search(
        lambda step: trial(step, evaluate(start.x + step * direction)),
        trial(namespace(start.x).zeros_like(start.value), start),
        longest=longest,
        **limits,
    )
    return Move(start, best.details, best.step, evaluations, best.step > 0.9 * longest)


class Descent(NamedTuple):
    """The model sees coordinates z in which x = basis · z, so it starts from measured curvature."""

    point: Point
    basis: Array | None
    curvature: PyTree

    def precondition(self, model: CurvatureModel, gradient: Array) -> Array:
        return self._to_x(model.precondition(self.curvature, self._to_z(gradient)))

    def gain(self, model: CurvatureModel, gradient: Array) -> Array:
        """What the model expects a full step against this gradient to take off the loss."""
        gradient = self._to_z(gradient)
        return gradient @ model.precondition(self.curvature, gradient) / 2

    def step(
        self,
        model: CurvatureModel,
        evaluate: Callable[[Array], Point],
        region: Region | None,
        **limits: Array,
    ) -> tuple["Descent", Move]:
        """Searches along the model's direction, and gives the model the pair from that search."""
        gradient = self._to_z(self.point.gradient)
        heading = -model.precondition(self.curvature, gradient)
        direction = self._to_x(heading)
        move = search(evaluate, self.point, direction, longest_step(region, direction), **limits)

        def absorb(curvature: PyTree) -> PyTree:
            y = self._to_z(move.end.gradient - self.point.gradient)
            return absorb_pair(model, curvature, move.step * heading, y, -move.step * gradient)[0]

        return Descent(
            move.end, self.basis, update_if(move.informative, absorb, self.curvature)
        ), move

    def restarted(self, measured: Measurement) -> "Descent":
        return Descent(self.point, measured.basis, inverse_bfgs().init(self.point.x))

    def _to_z(self, gradient: Array) -> Array:
        return gradient if self.basis is None else gradient @ self.basis

    def _to_x(self, direction: Array) -> Array:
        return direction if self.basis is None else self.basis @ direction


def compiled(model: CurvatureModel) -> CurvatureModel:
    """The model with its state on the device, for steps that are otherwise taken in NumPy."""
    precondition = jax.jit(model.precondition)

    def answer_in_kind(state: PyTree, gradient: Array) -> Array:
        return namespace(gradient).asarray(precondition(state, gradient))

    return CurvatureModel(jax.jit(model.init), answer_in_kind, jax.jit(model.absorb))
