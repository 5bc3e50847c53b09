"""A quasi-Newton step with a line search, for any curvature model."""

from collections.abc import Callable
from typing import NamedTuple

from sqnjax._arrays import Array, divide, namespace, norm, update_if
from sqnjax._types import PyTree
from sqnjax.curvature._model import CurvatureModel, absorb_pair
from sqnjax.fitting import _hessian
from sqnjax.fitting._objective import Point
from sqnjax.steps._line_search import Trial, line_search

_FIRST_RADIUS = 0.5


class Move(NamedTuple):
    """The outcome of a search from `start`. A step of zero means that it failed."""

    start: Point
    end: Point
    step: Array
    evaluations: Array
    held_back: Array  # by the limit on its length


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


class Region(NamedTuple):
    """How far a trial may go: its relative changes have a norm of at most `radius`.

    A change is relative to the largest size that the coordinate has had. One that started at zero
    has no known scale, and no limit.
    """

    sizes: Array
    radius: Array

    @classmethod
    def around(cls, x: Array) -> "Region":
        return cls(abs(x), namespace(x).asarray(_FIRST_RADIUS, x.dtype))

    @property
    def weights(self) -> Array:
        return divide(namespace(self.sizes).ones_like(self.sizes), self.sizes)

    def longest_step(self, direction: Array) -> Array:
        return self.radius / norm(self.weights * direction)

    def explains(self, move: Move) -> Array:
        """Whether a move gained little only because the parameters have yet to grow."""
        return move.held_back & (self.radius >= _FIRST_RADIUS)

    def after(self, move: Move, trusted: Array, concave: Array) -> "Region":
        """Grows after a step to its edge. It shrinks if a `trusted` direction went too far."""
        xp = namespace(self.sizes)
        length = norm(self.weights * (move.end.x - move.start.x))
        too_far = trusted & (move.step < 0.9) & (move.evaluations > 1) & (length < self.radius / 2)
        radius = xp.where(too_far, xp.maximum(length, self.radius / 4), self.radius)
        radius = xp.where(move.held_back, 2 * self.radius, radius)
        # Where the loss is not convex, a long step that pays may still land in the wrong valley.
        cautious = _FIRST_RADIUS * max(1, len(self.sizes) / 10) ** 0.5
        radius = xp.where(concave, xp.minimum(radius, cautious), radius)
        return Region(xp.maximum(self.sizes, abs(move.end.x)) * (self.sizes > 0), radius)


class Descent(NamedTuple):
    """The model sees coordinates z in which x = basis · z, so it starts from measured curvature."""

    point: Point
    basis: Array | None
    curvature: PyTree
    region: Region

    def to_model(self, gradient: Array) -> Array:
        return gradient if self.basis is None else gradient @ self.basis

    def gain(self, model: CurvatureModel) -> Array:
        """What the model expects a full step to take off the loss."""
        gradient = self.to_model(self.point.gradient)
        return gradient @ model.precondition(self.curvature, gradient) / 2

    def restart(self, model: CurvatureModel, basis: Array) -> "Descent":
        """Starts the model afresh, on a basis that is damped if its step would leave the region."""
        gradient, region = self.point.gradient, self.region
        damped = region.longest_step(basis @ (gradient @ basis)) < 1
        basis = update_if(
            damped,
            lambda basis: _hessian.damp(basis, gradient, region.weights, region.radius),
            basis,
        )
        return self._replace(basis=basis, curvature=model.init(gradient))

    def step(
        self,
        model: CurvatureModel,
        evaluate: Callable[[Array], Point],
        *,
        trusted: Array,
        concave: Array,
        **limits: Array,
    ) -> tuple["Descent", Move]:
        """Searches along the model's direction, and gives the model the pair from that search."""
        gradient = self.to_model(self.point.gradient)
        heading = -model.precondition(self.curvature, gradient)
        direction = heading if self.basis is None else self.basis @ heading
        longest = self.region.longest_step(direction)
        move = search(evaluate, self.point, direction, longest=longest, **limits)

        def absorb(curvature: PyTree) -> PyTree:
            y = self.to_model(move.end.gradient - self.point.gradient)
            return absorb_pair(model, curvature, move.step * heading, y, -move.step * gradient)[0]

        curvature = update_if(move.step > 0, absorb, self.curvature)
        return Descent(
            move.end, self.basis, curvature, self.region.after(move, trusted, concave)
        ), move
