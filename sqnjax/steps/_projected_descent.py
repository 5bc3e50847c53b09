"""`Descent` under bounds and L1: for any curvature model, and for one that has B as a matrix."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.core._point import Move, Point
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel
from sqnjax.curvature._explicit_bfgs import ExplicitState
from sqnjax.curvature._hessian import Measurement
from sqnjax.steps import _subproblem
from sqnjax.steps._constraints import Box, Constraints
from sqnjax.steps._descent import Evaluate, longest_step, searched
from sqnjax.steps._line_search import Trial
from sqnjax.steps._region import Region

# The Newton step from a measured Hessian is taken if it promises this multiple of the model's
# decrease. A whole one is more accurate than the model's step. One that a bound cuts short must
# promise more, since the model's step allows for bounds.
_WHOLE_NEWTON, _CUT_NEWTON = 0.9, 2.0


def projected_search(
    evaluate: Evaluate,
    constraints: Constraints,
    box: Box,
    start: Point,
    direction: Array,
    longest: Array = float("inf"),
    **limits: Array,
) -> Move:
    """Searches along the projection of a line onto a box."""
    xp, direction = namespace(start.x), box.unblocked(start.x, direction)
    leaving = xp.where(start.x == 0, abs(direction), xp.sign(start.x) * direction)
    slope = (start.loss_gradient * direction + constraints.l1 * leaving).sum()

    def trial(step: Array) -> Trial:
        end = evaluate(box.along(start.x, direction, step))
        crossed = (constraints.l1 > 0) & (end.x * start.x < 0)
        bent = ((box.reach(end.x, direction) <= 0) | crossed).any()
        chord, end_slope = (
            constraints.linear_change(at.loss_gradient, start.x, end.x) / step
            for at in (start, end)
        )
        straight = slope + (end.loss_gradient - start.loss_gradient) @ direction, slope
        end_slope, chord = choose(bent, (end_slope, chord), straight)
        return Trial(step, end.value, end_slope, end, bent, chord)

    first = Trial(xp.zeros_like(slope), start.value, slope, start, xp.bool_(False), slope)
    return searched(trial, first, longest, **limits)


class ProjectedDescent(NamedTuple):
    point: Point
    constraints: Constraints
    curvature: PyTree

    def precondition(self, model: CurvatureModel, gradient: Array) -> Array:
        return model.precondition(self.curvature, gradient)

    def gain(self, model: CurvatureModel, gradient: Array) -> Array:
        return gradient @ self.precondition(model, gradient) / 2

    def step(
        self, model: CurvatureModel, evaluate: Evaluate, region: Region | None, **limits: Array
    ) -> tuple["ProjectedDescent", Move]:
        xp, here, face = namespace(self.point.x), self.point, self.constraints.face(self.point)
        direction = -self.precondition(model, here.gradient) * ~face.held
        near, to_edge = face.nearly_held(here, direction)

        def without_near(_: Array) -> Array:
            others = -self.precondition(model, here.gradient * ~near) * ~face.held
            return xp.where(near, to_edge, others)

        direction = update_if(near.any(), without_near, direction)
        longest = longest_step(region, direction)
        move = projected_search(
            evaluate, self.constraints, face.box, here, direction, longest, **limits
        )

        def absorb(curvature: PyTree) -> PyTree:
            pair = face.box.free_pair(here.x, move.end.x - here.x, move.end.smooth - here.smooth)
            return model.absorb(curvature, *pair)[0]

        curvature = update_if(move.informative, absorb, self.curvature)
        return self._replace(point=move.end, curvature=curvature), move


class ProximalDescent(NamedTuple):
    """A descent toward the model's constrained minimum, which can hold or free many coordinates."""

    point: Point
    constraints: Constraints
    curvature: ExplicitState
    # The Newton step on the free coordinates, if their Hessian has just been measured.
    newton: Array

    def precondition(self, model: CurvatureModel, gradient: Array) -> Array:
        free = ~self.constraints.held(self.point) | (gradient != 0)
        return self.curvature.solve(gradient, free)

    def gain(self, model: CurvatureModel, gradient: Array) -> Array:
        return abs(gradient @ self.precondition(model, gradient)) / 2

    def restarted(self, measured: Measurement) -> "ProximalDescent":
        held, basis = measured.findings.held, measured.basis
        curvature = _subproblem.convex_model(measured.hessian, self.point, measured.lengths, held)
        return self._replace(curvature=curvature, newton=-basis @ (self.point.gradient @ basis))

    def step(
        self, model: CurvatureModel, evaluate: Evaluate, region: Region | None, **limits: Array
    ) -> tuple["ProximalDescent", Move]:
        xp, here = namespace(self.point.x), self.point
        box, direction = self._heading(region)
        longest = longest_step(None, direction)
        if region is not None:
            longest = xp.maximum(region.radius / abs(region.weights * direction).max(), 1)
        move = projected_search(evaluate, self.constraints, box, here, direction, longest, **limits)

        def absorb(curvature: ExplicitState) -> ExplicitState:
            return model.absorb(curvature, move.end.x - here.x, move.end.smooth - here.smooth)[0]

        curvature = update_if(move.informative, absorb, self.curvature)
        return ProximalDescent(move.end, self.constraints, curvature, 0 * self.newton), move

    def _heading(self, region: Region | None) -> tuple[Box, Array]:
        """Returns the box to search in, and a direction toward the model's constrained minimum."""
        xp, here, (bounds, l1) = namespace(self.point.x), self.point, self.constraints
        near = bounds
        if region is not None:
            room = xp.where(region.sizes > 0, region.radius * region.sizes, xp.inf)
            near = Box(bounds.project(here.x - room), bounds.project(here.x + room))
        target, gain = _subproblem.minimize_model(self.curvature, here, Constraints(near, l1))
        stops = (target == 0) & (l1 > 0)
        box = Box(
            xp.where(stops & (here.x >= 0), 0, bounds.lower),
            xp.where(stops & (here.x <= 0), 0, bounds.upper),
        )
        # A measured step resolves far smaller curvatures than a matrix can hold.
        face = self.constraints.face(here).box
        newton = face.unblocked(here.x, self.newton)
        step = xp.minimum(face.reach(here.x, self.newton).min(), 1)
        newton_gain = -(here.gradient @ newton) * (step - step**2 / 2)
        better = newton_gain > xp.where(step == 1, _WHOLE_NEWTON, _CUT_NEWTON) * gain
        return choose(better, (face, step * newton), (box, target - here.x))
