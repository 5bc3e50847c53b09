"""BFGS on B itself. Steps under bounds need blocks of B, which its inverse does not give."""

from typing import NamedTuple

from jax.tree_util import Partial

from sqnjax.core._arrays import Array, choose, namespace, solve
from sqnjax.curvature._model import CurvatureModel, PairInfo


class ExplicitState(NamedTuple):
    matrix: Array  # B, which may be singular.
    unscaled: Array  # Whether B is still a guess, to be scaled by the first pair.

    def solve(self, vector: Array, free: Array) -> Array:
        """Returns B⁻¹ vector on the free coordinates, and zero on the others."""
        xp, ridge = namespace(vector, self.matrix), self.ridge
        units = xp.where(free & (ridge > 0), abs(self.matrix.diagonal()) ** -0.5, 0)
        system = units[:, None] * self.matrix * units
        system += xp.diag(xp.where(units > 0, ridge * units**2, 1))
        return units * solve(system, units * vector)

    @property
    def ridge(self) -> Array:
        """The term to add to the diagonal, so that round-off leaves no eigenvalue below zero."""
        eps = namespace(self.matrix).finfo(self.matrix.dtype).eps
        return 4 * len(self.matrix) ** 0.5 * eps * abs(self.matrix.diagonal())


def explicit_bfgs(*, scaled: Array) -> CurvatureModel:
    """Returns BFGS on B itself, for flat vectors.

    If `scaled`, a pair with less curvature than expected scales all of B down.
    """
    return CurvatureModel(_init, _precondition, Partial(_absorb, scaled))


def _init(x: Array) -> ExplicitState:
    xp = namespace(x)
    return ExplicitState(xp.eye(len(x), dtype=x.dtype), xp.bool_(True))


def _precondition(state: ExplicitState, gradient: Array) -> Array:
    return state.solve(gradient, namespace(gradient).ones_like(gradient, bool))


def _absorb(
    scaled: Array, state: ExplicitState, s: Array, y: Array
) -> tuple[ExplicitState, PairInfo]:
    xp, sy, bs = namespace(s), s @ y, state.matrix @ s
    ratio = sy / (s @ bs)
    factor = xp.where(state.unscaled, ratio, xp.where(scaled, xp.clip(ratio, 0.2, 1), 1))
    factor = xp.where(sy > 0, factor, 1)
    bs, sbs = factor * bs, factor * (s @ bs)
    theta = xp.where(sy > 0, 1, 0.8 * sbs / (sbs - sy))  # This is Powell's damping.
    r = theta * y + (1 - theta) * bs
    added, removed = r / (s @ r) ** 0.5, bs / sbs**0.5
    matrix = factor * state.matrix + xp.outer(added, added) - xp.outer(removed, removed)
    usable = xp.isfinite(matrix.diagonal()).all() & (matrix.diagonal() > 0).all()
    new = ExplicitState(matrix, state.unscaled & ~(sy > 0))
    return choose(usable, new, state), PairInfo(~usable, usable & (theta < 1))
