"""The minimum of a quadratic model under bounds and L1. Finding it costs no oracle calls."""

from typing import NamedTuple

import numpy as np

from sqnjax.core import _arrays
from sqnjax.core._arrays import Array, choose, finite_or_zero, namespace, repeat_while, update_if
from sqnjax.core._point import ULPS, Point
from sqnjax.curvature._explicit_bfgs import ExplicitState
from sqnjax.steps._constraints import Constraints, Face

# These steps are tried together along each direction, at the cost of one product.
_STEPS = 0.4 ** np.arange(8)
_MOST_SOLVES = 200  # If the solves run out, the next step carries on from where they got to.


class _FaceSearch(NamedTuple):
    x: Array
    change: Array  # The change in the model's value.
    face: Face
    free: Array
    checked: Array  # This was the change when the face was last chosen.
    solves: Array
    going: Array


def minimize_model(
    model: ExplicitState, point: Point, constraints: Constraints
) -> tuple[Array, Array]:
    """Returns the model's minimum under the constraints, and the decrease to it.

    Newton steps hold every coordinate that they bring to an edge. Only at the minimum of a face are
    coordinates released, so no face is met twice (Lawson and Hanson, 1974).
    """
    xp, ridge = namespace(point.x), model.ridge

    def product(moves: Array) -> Array:
        return moves @ model.matrix + ridge * moves

    def at(x: Array) -> Point:
        return constraints.point(x, point.value, point.smooth + product(x - point.x))

    def iterate(old: _FaceSearch) -> _FaceSearch:
        slopes, box = at(old.x).smooth + old.face.tilt, old.face.box
        direction = finite_or_zero(-model.solve(slopes, old.free))
        reach = box.reach(old.x, direction)
        steps = xp.maximum(xp.asarray(_STEPS, reach.dtype), xp.minimum(reach.min(), 1))
        steps = xp.append(steps, xp.minimum(reach.min(), 1))
        ends = box.along(old.x, direction, steps[:, None])
        moves = ends - old.x
        changes = moves @ slopes + (moves * product(moves)).sum(axis=1) / 2
        best = changes.argmin()
        x, change = choose(changes[best] <= 0, (ends[best], changes[best]), (old.x, 0 * old.change))
        arrived = box.reach(x, direction) <= 0
        new = old._replace(
            x=x, change=old.change + change, free=old.free & ~arrived, solves=old.solves + 1
        )
        return update_if(~arrived.any(), release, new)

    def release(old: _FaceSearch) -> _FaceSearch:
        face = constraints.face(at(old.x))
        gained = old.change < old.checked * (1 + ULPS * xp.finfo(old.x.dtype).eps)
        going = gained & (~face.held & ~old.free).any()
        return old._replace(face=face, free=~face.held, checked=old.change, going=going)

    face, zero = constraints.face(point), xp.zeros_like(point.value)
    first = _FaceSearch(point.x, zero, face, ~face.held, zero, xp.int32(0), xp.bool_(True))
    found = repeat_while(lambda now: now.going & (now.solves < _MOST_SOLVES), iterate, first)
    return found.x, -found.change


def convex_model(hessian: Array, point: Point, lengths: Array, held: Array) -> ExplicitState:
    """Returns the Hessian with its eigenvalues made positive, in units where its diagonal is 1."""
    xp, height = namespace(hessian), abs(point.value) + (point.value == 0)
    diagonal = abs(hessian.diagonal())
    # A coordinate with no curvature gets that at which its step would remove the whole loss.
    stand_in = xp.where(point.smooth == 0, height / lengths**2, point.smooth**2 / height)
    stand_in = xp.maximum(stand_in, abs(hessian * lengths).max(axis=1) / lengths)
    roots = xp.where(diagonal > 0, diagonal, stand_in) ** 0.5
    matrix = hessian / roots[:, None] / roots + xp.diag(diagonal == 0)

    def without_held(_: tuple[Array, Array]) -> tuple[Array, Array]:
        # Negative curvature that only held coordinates could use must not distort the others'.
        return _arrays.eigh(matrix * ((~held[:, None] & ~held) | xp.eye(len(held), dtype=bool)))

    values, vectors = _arrays.eigh(matrix)
    concave = values[0] < -(xp.finfo(matrix.dtype).eps ** 0.5) * values[-1]
    values, vectors = update_if(concave & held.any(), without_held, (values, vectors))
    factor = roots[:, None] * vectors * abs(values) ** 0.5
    return ExplicitState(factor @ factor.T, xp.bool_(False))
