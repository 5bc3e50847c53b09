"""A damped Gauss-Newton step with geodesic acceleration (Transtrum and Sethna, 2012).

With residuals r, their Jacobian J and λ = μ‖r‖², so that the damping vanishes with the loss:

    d = −(JᵀJ + λI)⁻¹ Jᵀr,    step = d − ½ (JᵀJ + λI)⁻¹ Jᵀr″

where r″ is the second derivative of r along d.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from sqnjax.core._control import lane_by_lane, max_over_lanes
from sqnjax.core._point import ULPS
from sqnjax.curvature._jacobian import Residuals

_MOST_BYTES = 2**30  # A larger Jacobian is not stored.
# As in a trust region, a step is judged by its share of the predicted decrease.
_GOOD, _POOR = 0.75, 0.25
# μ changes by these factors. A poor step wastes more than a timid one, so μ rises faster.
_EASING, _TIGHTENING = 0.5, 4.0
# Conjugate gradients take this many iterations, where the Jacobian is not stored.
_MOST_ITERATIONS = 50
# A step has two solves, and each iteration has one pass with J and one with Jᵀ.
_ITERATING_PASSES = 4 * _MOST_ITERATIONS + 8
_TRIAL_PASSES = 3  # The second derivative counts as two passes, and judging the step as one.
# Without forward mode, finite differences span this share of a step, as in their paper.
_PROBE = 0.1

Solve = Callable[[jax.Array], jax.Array]  # r ↦ (JᵀJ + λI)⁻¹ Jᵀr


class Damping(NamedTuple):
    mu: Any
    coupled: Any  # This says whether the rows have proved to depend on each other.

    @classmethod
    def first(cls, xp: Any, dtype: Any) -> "Damping":
        return cls(xp.ones((), dtype), xp.bool_(False))


class Step(NamedTuple):
    x: jax.Array  # It is unchanged if the step gained nothing.
    values: jax.Array  # The residuals before the step.
    before: jax.Array  # The loss before the step.
    gradient: jax.Array  # The gradient before the step.
    after: jax.Array
    damping: Damping
    passes: jax.Array  # The passes over the batch that the step took.


class _Proposal(NamedTuple):
    values: jax.Array
    slopes: jax.Array  # Jᵀr
    step: jax.Array
    image: jax.Array  # Jd
    is_consistent: jax.Array


def step(residuals: Residuals, x: jax.Array, damping: Damping) -> Step:
    damping = damping._replace(coupled=max_over_lanes(damping.coupled))
    found, (by_rows, whole) = _proposal(residuals, x, damping), passes(residuals, x)
    before, after = found.values @ found.values, jnp.sum(residuals(x + found.step) ** 2)
    predicted = -found.image @ (2 * found.values + found.image)
    share, limits = (before - after) / predicted, jnp.finfo(x.dtype)
    factor = jnp.where(share > _GOOD, _EASING, jnp.where(share >= _POOR, 1, _TIGHTENING))
    is_judged = found.is_consistent & jnp.isfinite(before) & (before > 0)
    mu = jnp.clip(damping.mu * jnp.where(is_judged, factor, 1), limits.eps**2, limits.eps**-2)
    is_kept, count = found.is_consistent & (after < before), residuals.count(x)
    return Step(
        x=jnp.where(is_kept, x + found.step, x),
        values=found.values,
        before=before / count,
        gradient=2 * found.slopes / count,
        after=jnp.where(is_kept, after, before) / count,
        damping=Damping(mu.astype(x.dtype), damping.coupled | ~found.is_consistent),
        passes=jnp.where(damping.coupled, whole, by_rows),
    )


def passes(residuals: Residuals, x: jax.Array) -> tuple[int, int]:
    """Returns a step's passes over the batch, if the rows are independent and if they are not."""
    both = residuals.passes(x) if fits(residuals, x) else (_ITERATING_PASSES,) * 2
    return both[0] + _TRIAL_PASSES, both[1] + _TRIAL_PASSES


def fits(residuals: Residuals, x: jax.Array) -> bool:
    return jax.eval_shape(lambda: residuals(x)).size * x.size * x.dtype.itemsize <= _MOST_BYTES


def _proposal(residuals: Residuals, x: jax.Array, damping: Damping) -> _Proposal:
    if not fits(residuals, x):
        if not residuals.has_forward_mode(x):
            raise MemoryError(
                "These residuals have only reverse mode, so their Jacobian must be stored, and it "
                "is over 1 GiB. Use smaller batches, or a solver with forward mode."
            )
        values, push, pull = residuals.linearized(x)
        solve = _by_iteration(push, pull, damping.mu * (values @ values))
        return _accelerated(residuals, x, values, pull(values), solve, None)
    if not (has_rows := residuals.has_rows(x)):
        values, jacobian = residuals.jacobian(x)
    else:
        values, jacobian = lax.cond(
            damping.coupled, residuals.jacobian, residuals.jacobian_by_rows, x
        )
    solve = _by_factorization(jacobian, damping.mu * (values @ values))
    found = _accelerated(
        residuals, x, values, values @ jacobian, solve, jacobian if has_rows else None
    )
    return found._replace(is_consistent=found.is_consistent | damping.coupled)


def _accelerated(
    residuals: Residuals,
    x: jax.Array,
    values: jax.Array,
    slopes: jax.Array,
    solve: Solve,
    jacobian: Any,
) -> _Proposal:
    """Returns the step with geodesic acceleration, and checks a Jacobian that came from rows.

    The pass for r″ also gives the true r and Jd, which that Jacobian must reproduce.
    """
    direction = -solve(values)
    true_values, image, bend = _along(residuals, x, direction)
    is_consistent = jnp.bool_(True)
    if jacobian is not None:
        sizes = abs(jacobian) @ (abs(x) + abs(direction)) + abs(values)
        errors = abs(values - true_values) + abs(jacobian @ direction - image)
        if not residuals.has_forward_mode(x):  # Finite differences are too rough to check Jd.
            errors = abs(values - true_values)
        is_consistent = ~(errors.sum() > jnp.finfo(x.dtype).eps ** 0.5 * sizes.sum())
    step = direction - solve(bend) / 2
    return _Proposal(true_values, slopes, step, image, is_consistent)


def _along(residuals: Residuals, x: jax.Array, direction: jax.Array) -> tuple[jax.Array, ...]:
    """Returns the residuals, and their first two derivatives along the direction."""

    def once(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(residuals, (x,), (direction,))

    if residuals.has_forward_mode(x):
        (values, image), (_, bend) = jax.jvp(once, (x,), (direction,))
        return values, image, bend
    points = x + jnp.array([-_PROBE, 0, _PROBE], x.dtype)[:, None] * direction
    behind, values, ahead = lax.map(residuals, points)
    return values, (ahead - behind) / (2 * _PROBE), (ahead - 2 * values + behind) / _PROBE**2


def _by_factorization(jacobian: jax.Array, shift: jax.Array) -> Solve:
    """Returns r ↦ (JᵀJ + λI)⁻¹ Jᵀr, by a Cholesky factor of JᵀJ or JJᵀ, whichever is smaller."""
    is_wide = jacobian.shape[0] < jacobian.shape[1]
    gram = jacobian @ jacobian.T if is_wide else jacobian.T @ jacobian
    limits = jnp.finfo(gram.dtype)
    gram += jnp.diag(shift + ULPS * limits.eps * gram.diagonal() + limits.tiny)
    factor = lane_by_lane(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), gram)

    def solved(vector: jax.Array) -> jax.Array:
        return lane_by_lane(lambda a, b: cho_solve((a, True), b), factor, vector)

    return lambda r: solved(r) @ jacobian if is_wide else solved(r @ jacobian)


def _by_iteration(push: Solve, pull: Solve, shift: jax.Array) -> Solve:
    def damped(vector: jax.Array) -> jax.Array:
        return pull(push(vector)) + shift * vector

    return lambda r: jax.scipy.sparse.linalg.cg(damped, pull(r), tol=0, maxiter=_MOST_ITERATIONS)[0]
