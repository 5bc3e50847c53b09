"""The Newton step of a model too large for its Hessian, by conjugate gradients."""

from collections.abc import Callable
from typing import Any

from sqnjax.core._arrays import Array, choose, divide, finite_or_zero, namespace
from sqnjax.curvature._from_products import (
    PROBES,
    Operator,
    Solve,
    conjugate_gradients,
    estimate_diagonal,
    random_vectors,
)
from sqnjax.curvature._hessian import Findings, natural_lengths
from sqnjax.fitting.engine import Attempt
from sqnjax.fitting.objective import OnDraws, OnRows

_SADDLE_ITERATIONS = 6  # This many iterations find any negative curvature that is not faint.
# The next Newton step carries on from wherever this many iterations have got to.
_MOST_ITERATIONS = 500
# After a step that gained nothing, the solve may run this many times as long, since starting again
# would lose what it learned.
_LONGER = 4
# A solve ends when its residual is this share of its gain. A step need not be exact while there is
# much to gain.
_SOLVED = 1e-5
LEAST_PRODUCTS = PROBES + _SADDLE_ITERATIONS + 1


def newton_step(
    objective: OnRows | OnDraws,
    sample: Any,
    learned: Operator,
    attempt: Attempt,
    aims: Callable[[Attempt], tuple[Array, Array]],
    max_products: Array,
    held: Array,
    in_vain: Array = 0,
) -> tuple[Attempt, Array, Findings]:
    """Returns (the attempt with this cost added, the Newton step, what was found of H).

    Args:
        objective: The objective.
        sample: The rows or draws whose Hessian it is.
        learned: Multiplies a vector by the model's B⁻¹.
        attempt: The attempt.
        aims: Gives a gain that is negligible, and a squared residual that hides no such gain.
        max_products: The budget, at least `LEAST_PRODUCTS`.
        held: The coordinates to leave out.
        in_vain: The last steps in a row that gained nothing. Each lets the solve run longer.
    """
    xp, point, eps = namespace(attempt.point.x), attempt.point, objective.eps
    lengths = natural_lengths(point, attempt.diagonal, eps)

    def product(vector: Array) -> Array:
        vector = xp.where(held, 0, vector)
        # Differences of gradients need a step of a sensible length.
        size = abs(vector / lengths).max()
        image = objective.products(point.x, divide(vector, size)[None], sample)[0]
        return xp.where(held, 0, size * image)

    # This guess has the units of √diagonal.
    guess = abs(attempt.first.gradient) / abs(attempt.first.value) ** 0.5
    guess = xp.where(attempt.diagonal > 0, attempt.diagonal**0.5, finite_or_zero(guess))
    diagonal, probes = estimate_diagonal(product, xp.where(guess > 0, guess, 1 / lengths))
    attempt = attempt._replace(diagonal=diagonal)
    negligible, least = aims(attempt)

    def precondition(vector: Array) -> Array:
        # The measured diagonal covers the coordinates that the model has failed to learn.
        guess = learned(vector)
        # Round-off can make the model indefinite.
        guess = xp.where(finite_or_zero(vector @ guess) > 0, guess, 0)
        return xp.where(held, 0, guess + divide(vector, diagonal))

    def is_solved(solve: Solve) -> Array:
        # A small residual can hide a large gain along a direction of little curvature, so only a
        # far smaller one shows that there is none.
        return solve.remainder <= xp.where(solve.gain <= negligible, least, _SOLVED * solve.gain)

    most = _MOST_ITERATIONS * _LONGER**in_vain
    limit = xp.minimum(max_products - probes - _SADDLE_ITERATIONS, most)
    newton = conjugate_gradients(
        product, precondition, xp.where(held, 0, -point.gradient), is_solved, limit
    )
    # The gradient says nothing of a saddle that it sits on, so look from a random direction too.
    noise = random_vectors(1, len(point.x))[0] * diagonal**0.5
    limit = xp.where(newton.gain <= negligible, min(_SADDLE_ITERATIONS, len(noise)), 0)
    random = conjugate_gradients(
        product, precondition, noise, lambda solve: solve.remainder <= eps, limit
    )

    # The random solution's size, relative to its right-hand side, estimates the least curvature.
    blur = eps * divide(random.gain, noise @ precondition(noise)) ** 0.5
    findings = Findings(
        gain=newton.gain,
        diagonal=diagonal,
        concave=choose(newton.concave.any(), newton.concave, random.concave),
        concave_fraction=xp.zeros_like(blur),
        flat=((diagonal == 0) & ~held).any(),
        blur=blur,
        exact=xp.bool_(False),
        complete=is_solved(newton) & xp.isfinite(newton.gain),
        held=held,
    )
    cost = (probes + newton.products + random.products) * objective.cost(sample, 1)
    return attempt.spend(cost), newton.solution, findings
