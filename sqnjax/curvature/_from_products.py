"""Estimates the diagonal of a large Hessian, and solves with it, from products alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqnjax.core._arrays import Array, divide, finite_or_zero, namespace, repeat_while

Operator = Callable[[Array], Array]

# Early guesses are far off, so they are replaced. Later ones are noisy, so they are averaged.
_PROBE_WEIGHTS = np.array([1, 1, 1, 1 / 2, 1 / 3, 1 / 4])
PROBES = len(_PROBE_WEIGHTS)


class Solve(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    remainder: Array  # This is the residual's squared norm under the preconditioner.
    gain: Array
    concave: Array
    products: Array
    broken: Array  # Whether a direction without positive curvature ended the solve.


def estimate_diagonal(product: Operator, guess: Array) -> tuple[Array, int]:
    """Returns a d for which diag(d)^-½ H diag(d)^-½ has rows of norm near 1, and the products used.

    It is about as large as the diagonal of H or larger, and follows the units of each coordinate
    as that does. `guess` is a positive guess at √d.
    """
    xp = namespace(guess)
    vectors = xp.asarray(random_vectors(len(_PROBE_WEIGHTS), len(guess)), guess.dtype)

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, roots, seen = carry
        found = abs(finite_or_zero(product(vectors[index] / roots))) * roots
        weight = xp.asarray(_PROBE_WEIGHTS, roots.dtype)[index]
        roots = xp.where(found > 0, roots ** (1 - weight) * found ** (weight / 2), roots)
        return index + 1, roots, seen | (found > 0)

    first = xp.int32(0), guess, xp.zeros_like(guess, bool)
    _, roots, seen = repeat_while(lambda carry: carry[0] < len(vectors), probe, first)
    return seen * roots**2, len(vectors)


def conjugate_gradients(
    product: Operator,
    precondition: Operator,
    right_side: Array,
    is_solved: Callable[[Solve], Array],
    limit: Array,
) -> Solve:
    xp = namespace(right_side)

    def iterate(old: Solve) -> Solve:
        image = product(old.direction)
        curvature = old.direction @ image
        step = divide(old.remainder, abs(curvature))
        residual = old.residual - step * image
        heading = precondition(residual)
        remainder = xp.where(curvature > 0, residual @ heading, old.remainder)
        return Solve(
            solution=old.solution + step * old.direction,
            residual=residual,
            direction=heading + remainder / old.remainder * old.direction,
            remainder=remainder,
            gain=old.gain + step * old.remainder / 2,
            concave=divide(old.direction, xp.maximum(-curvature, 0) ** 0.5),
            products=old.products + 1,
            broken=~(curvature > 0),
        )

    heading, zeros = precondition(right_side), xp.zeros_like(right_side)
    nothing_yet = zeros[0], zeros, xp.int32(0), xp.bool_(False)
    first = Solve(zeros, right_side, heading, right_side @ heading, *nothing_yet)
    return repeat_while(
        lambda solve: ~solve.broken & ~is_solved(solve) & (solve.products < limit), iterate, first
    )


def random_vectors(count: int, size: int) -> np.ndarray:
    """Returns random vectors with unequal entries near ±1, which no symmetry cancels."""
    entries = np.random.default_rng(count).uniform(-1, 1, (count, size)).astype(np.float32)
    return entries + np.sign(entries) / 2
