"""The model P = QᵀQ of the inverse curvature, and how a pair changes it.

A probe s = Qᵀu gives y ≈ Hs, and so the *response* a = Qy ≈ Q H Qᵀ u. If P is H⁻¹, then a = u.
Each factor of Q moves to make a aᵀ like u uᵀ, so where batches disagree P tends to the solution of
E[(Q H Qᵀ)²] = I. That is the criterion of Li's PSGD (2018). It needs no inverse and no division
by sᵀy, and it treats negative curvature like positive curvature of the same size.

Q is a scalar, times a factor for each side of each matrix or a diagonal for each vector, times one
dense factor over a small model. A factor is a stack of square matrices, or of columns that hold
diagonals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._trees import quotient
from sqnjax.core._types import Scalar
from sqnjax.curvature._kronecker.squares import sum_of_squares
from sqnjax.curvature._kronecker.stacks import Stacks
from sqnjax.transforms._sqn.constants import Constants
from sqnjax.transforms._sqn.layout import Layout

# One pair scales a row by at most this, either way, since a single response may be nearly zero.
_MOST_SCALING = 30.0


def rescaled(ratio: jax.Array, pace: Scalar, far_too_flat: Scalar) -> jax.Array:
    """Returns the number that multiplies each row of a factor, given its ratio Σa² / Σu².

        (1 − μ + μ ratio)^(−1/4)

    The ratio grows as the fourth power of the row, so this keeps its running mean at 1. A mean
    falls only slowly, so a ratio below `far_too_flat` also counts by its logarithm. A row with no
    response, as of a word that no batch had, stays.
    """
    ratio = jnp.where(ratio > 0, ratio, 1)
    mean = (1 - pace + pace * ratio) * jnp.minimum(ratio / far_too_flat, 1) ** pace
    return jnp.clip(jax.lax.rsqrt(jnp.sqrt(mean)), 1 / _MOST_SCALING, _MOST_SCALING)


def reshaped(factor: jax.Array, a: jax.Array, u: jax.Array, pace: Scalar) -> jax.Array:
    """Returns a full factor, shrunk along the response and stretched along the probe.

        Q ← Q − μ (a aᵀ − u uᵀ) Q / ‖a aᵀ + u uᵀ‖

    Here a is first given the length of u, so that no single pair counts for more than another.
    With μ below 1 the factor stays invertible, and so P stays positive definite.
    """
    a *= jnp.sqrt(quotient(sum_of_squares(u), sum_of_squares(a)))
    if a.shape[1] <= 2 * a.shape[2]:
        aa, uu = a @ a.mT, u @ u.mT
        change, gram = (aa - uu) @ factor, aa + uu
    else:  # This is the same, in an order that is quicker when the pair has a low rank.
        both, outer = jnp.concatenate([a, u], 2), jnp.multiply if a.shape[2] == 1 else jnp.matmul
        change, gram = outer(a, a.mT @ factor) - outer(u, u.mT @ factor), both.mT @ both
    return factor - quotient(pace, jnp.sqrt(sum_of_squares(gram))) * change


class Pair(NamedTuple):
    """What the factors learn from. All of it is free of units.

    Steps, as shares of their ceiling, add to the response when rows are scaled. That keeps P
    small where the loss is flat and the gradient is noisy: for one entry, P = (H² + E[g²] /
    ceiling²)^(−1/2), which is Newton's rule or Adam's, whichever is smaller.
    """

    u: Stacks
    a: Stacks
    step_squares: Stacks  # Each entry's mean (Pg / ceiling)² since the last pair.


class Factors(NamedTuple):
    scale: jax.Array  # This is zero until the first gradient that is not.
    sides: dict[str, tuple[jax.Array, ...]]  # Each stack has two, one or no factors of its own.
    dense: jax.Array | None

    @classmethod
    def first(cls, layout: Layout) -> "Factors":
        def identity(count: int, size: int, is_full: bool) -> jax.Array:
            one = jnp.eye(size) if is_full else jnp.ones((size, 1))
            return jnp.broadcast_to(one.astype(layout.dtype), (count, *one.shape))

        def of_stack(name: str, count: int, rows: int, columns: int) -> tuple[jax.Array, ...]:
            if rows == 1:
                return () if layout.is_dense else (identity(count, 1, False),)
            return identity(count, rows, True), identity(
                count, columns, layout.has_full_columns(name)
            )

        sides = {name: of_stack(name, *shape) for name, shape in layout.shapes.items()}
        dense = identity(1, layout.size, True) if layout.is_dense else None
        return cls(jnp.zeros((), layout.dtype), sides, dense)

    def times(self, layout: Layout, x: Stacks) -> Stacks:
        """Returns Q x."""
        x = {name: _sides_times(self.sides[name], self.scale * x[name], False) for name in x}
        if self.dense is None:
            return x
        return layout.from_column(jnp.matmul(self.dense, layout.to_column(x), precision="highest"))

    def transposed_times(self, layout: Layout, x: Stacks) -> Stacks:
        """Returns Qᵀ x."""
        if self.dense is not None:
            row = jnp.matmul(layout.to_column(x).mT, self.dense, precision="highest")
            x = layout.from_column(row.mT)
        return {name: self.scale * _sides_times(self.sides[name], x[name], True) for name in x}

    def fitted(self, layout: Layout, given: Constants, pair: Pair, pairs: jax.Array) -> "Factors":
        """Returns the factors after one more pair, when they have had `pairs` before it."""
        scaling = 1 / (1 + pairs / given.scaling_pairs)
        # Rows that are mixed can no longer be scaled to their units, so scaling comes first.
        shaping = jnp.clip(pairs / given.pairs_before_shaping - 1, 0, 1)
        handover = given.scaling_pairs + given.handover_pairs_per_row * layout.size
        # Kronecker factors learn sooner than a dense one above them, and then leave it the work.
        share = 1 / (1 + (pairs / handover) ** 2) if layout.is_dense else 1
        squares = {name: pair.a[name] ** 2 + pair.step_squares[name] for name in pair.a}

        def of_stack(name: str, own: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            a, u = pair.a[name], pair.u[name]
            if len(own) == 2:
                paces = share * scaling, share * shaping * given.kronecker_pace
                return _fitted_sides(own, squares[name], a, u, *paces, given.far_too_flat)
            ratio = quotient(squares[name], u**2)
            return tuple(rescaled(ratio, scaling, given.far_too_flat) * each for each in own)

        sides = {name: of_stack(name, own) for name, own in self.sides.items()}
        if self.dense is None:
            return Factors(self.scale, sides, None)
        left = {x: jnp.full_like(pair.u[x], 1 - share if sides[x] else 1) for x in sides}
        a, u, total, rest = map(layout.to_column, (pair.a, pair.u, squares, left))
        shaping *= given.dense_pace / (1 + pairs / (given.dense_pairs_per_row * layout.size))
        with jax.default_matmul_precision("highest"):
            dense = reshaped(self.dense, a, jnp.where(total > 0, u, 0), shaping)
        scale = rescaled(quotient(total, u**2), rest * scaling, given.far_too_flat)
        return Factors(self.scale, sides, scale * dense)


def _sides_times(sides: tuple[jax.Array, ...], x: jax.Array, transposed: bool) -> jax.Array:
    if len(sides) < 2:
        return sides[0] * x if sides else x
    rows, columns = sides
    x = (rows.mT if transposed else rows) @ x
    if columns.shape[2] == 1:
        return x * columns.mT
    return x @ (columns if transposed else columns.mT)


def _fitted_sides(
    sides: tuple[jax.Array, ...],
    squares: jax.Array,
    a: jax.Array,
    u: jax.Array,
    scaling: Scalar,
    shaping: Scalar,
    far_too_flat: Scalar,
) -> tuple[jax.Array, ...]:
    """Returns both factors of a stack of matrices: first that of the rows, then the other."""

    def fitted(factor: jax.Array, squares: jax.Array, a: jax.Array, u: jax.Array) -> Any:
        ratio = quotient(squares.sum(2, keepdims=True), (u**2).sum(2, keepdims=True))
        if factor.shape[2] == 1:
            # A long side's rows are often rare classes, which are flat only until they occur.
            scale = rescaled(ratio, scaling, float(jnp.finfo(ratio.dtype).tiny))
            return scale * factor, scale
        scale = rescaled(ratio, scaling, far_too_flat)
        return reshaped(scale * factor, scale * a, jnp.where(ratio > 0, u, 0), shaping), scale

    rows, scale = fitted(sides[0], squares, a, u)
    columns, _ = fitted(sides[1], (scale**4 * squares).mT, a.mT, u.mT)
    # Only their product counts, so without this one would overflow in a long run.
    balance = jnp.sqrt(
        abs(columns).max((1, 2), keepdims=True) / abs(rows).max((1, 2), keepdims=True)
    )
    return balance * rows, columns / balance
