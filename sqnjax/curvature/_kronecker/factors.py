"""The two factors of a stack of matrices, each kept in a basis that follows its eigenvectors.

They are those of KL-Shampoo (Lin et al., 2025): L ⊗ R fits the gradient's second moment in the
log-determinant divergence that BFGS minimizes too. As in SOAP (Vyas et al., 2024), a basis is
never computed outright. One step of the power method turns it now and then.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._control import lane_by_lane
from sqnjax.core._types import Scalar
from sqnjax.curvature._kronecker.squares import mean_square

# With a longer side, rotating a matrix costs more than a batch of several thousand rows.
_LONGEST_SIDE = 1024
# A matrix that is large both ways keeps one factor, up to a size whose QR takes some seconds.
_LONGEST_SHORTER_SIDE = 8192
# This share of the mean eigenvalue is added, or whitening would blow up each new direction.
_DAMPING = 0.03
_SMOOTHING_DAMPING = 1e-3  # Less damping is enough where each entry also has its own average.
# This share of the mean eigenvalue keeps directions with no gradient from following round-off.
_SHIFT = 1e-5

Sides = tuple[jax.Array | None, ...]  # A pair of arrays: one for the rows, and one for the columns.


def factored_sides(shorter: int, longer: int, max_size: int | None) -> tuple[bool, bool]:
    """Returns whether each side of a matrix gets a factor: it must be neither 1 nor too long."""
    limits = (_LONGEST_SHORTER_SIDE, _LONGEST_SIDE) if max_size is None else (max_size, max_size)
    return 1 < shorter <= limits[0], 1 < longer <= limits[1]


class Factor(NamedTuple):
    basis: jax.Array  # Its rows are orthonormal, and sorted from the largest eigenvalue down.
    matrix: jax.Array  # The factor in that basis, where it is nearly diagonal.

    @property
    def eigenvalues(self) -> jax.Array:
        flat = self.matrix.reshape(len(self.matrix), -1)
        return jax.lax.slice_in_dim(flat, 0, None, stride=self.matrix.shape[1] + 1, axis=1)


class Turn(NamedTuple):
    """A change from the factors' old bases to their new ones."""

    rotations: Sides
    orders: Sides  # These name the old direction that each new one came from.

    def rotated(self, stack: jax.Array) -> jax.Array:
        """Returns the same matrices in the new bases."""
        return _transformed(stack, self.rotations)

    def reordered(self, stack: jax.Array) -> jax.Array:
        """Returns a stack of second moments, with its rows and columns in the new bases' order."""
        for axis, order in enumerate(self.orders, start=1):
            stack = stack if order is None else _taken(stack, order, axis)
        return stack


class Factors(NamedTuple):
    """The factors L and R of a stack. A side that is too long, or has length 1, has `None`."""

    rows: Factor | None
    columns: Factor | None

    @classmethod
    def start(cls, shape: tuple[int, ...], dtype: Any, max_size: int | None) -> "Factors":
        def factor(size: int) -> Factor:
            basis = jnp.broadcast_to(jnp.eye(size, dtype=dtype), (shape[0], size, size))
            return Factor(basis, jnp.zeros_like(basis))

        sides = zip(shape[1:], factored_sides(shape[1], shape[2], max_size), strict=True)
        return cls(*(factor(size) if has_factor else None for size, has_factor in sides))

    def into_bases(self, stack: jax.Array) -> jax.Array:
        return _transformed(stack, tuple(each and each.basis for each in self))

    def out_of_bases(self, stack: jax.Array) -> jax.Array:
        return _transformed(stack, tuple(each and each.basis.mT for each in self))

    def fed(self, gradient: jax.Array, squared: jax.Array, decay: Scalar) -> "Factors":
        """Returns the factors after L ← βL + (1 − β) G R⁻¹ Gᵀ / n, and likewise for R.

        G is in the bases, and `squared` is its `mean_square`.
        """
        limits = jnp.finfo(gradient.dtype)
        shift = _SHIFT * squared + limits.tiny / limits.eps

        def fed(own: Factor | None, other: Factor | None, g: jax.Array) -> Factor | None:
            if own is None:
                return None
            whitened = g if other is None else g / _relative(other.eigenvalues, _DAMPING)[:, None]
            new = whitened @ g.mT / g.shape[2] + shift * jnp.eye(g.shape[1], dtype=g.dtype)[None]
            return Factor(own.basis, decay * own.matrix + (1 - decay) * new)

        rows, columns = self
        return Factors(fed(rows, columns, gradient), fed(columns, rows, gradient.mT))

    def smoothed(self, roots: jax.Array) -> jax.Array:
        """Returns the root mean squares of the entries as the factors' eigenvalues predict them.

        They are scaled to the same overall size as the measured `roots`.
        """

        def along(own: Factor | None, roots: jax.Array) -> jax.Array:
            values = jnp.mean(roots**2, 2) if own is None else own.eigenvalues
            return jnp.sqrt(_relative(values, _SMOOTHING_DAMPING))[:, :, None]

        size = jnp.sqrt(mean_square(roots))
        return size * along(self.rows, roots) * along(self.columns, roots.mT).mT

    def turned(self) -> tuple["Factors", Turn]:
        found = [(None,) * 3 if each is None else _turned(each) for each in self]
        factors, rotations, orders = zip(*found, strict=True)
        return Factors(*factors), Turn(rotations, orders)


def _transformed(stack: jax.Array, sides: Sides) -> jax.Array:
    left, right = sides
    stack = stack if left is None else left @ stack
    return stack if right is None else stack @ right.mT


def _relative(eigenvalues: jax.Array, damping: float) -> jax.Array:
    """Returns the damped eigenvalues with a mean of 1, or all ones before any gradient."""
    mean = eigenvalues.mean(1, keepdims=True)
    ratios = jnp.where(mean > 0, jnp.abs(eigenvalues) / jnp.where(mean > 0, mean, 1), 1)
    return (ratios + damping) / (1 + damping)


def _turned(factor: Factor) -> tuple[Factor, jax.Array, jax.Array]:
    """Takes one step of the QR algorithm, on directions sorted by their eigenvalues."""
    _, order = jax.lax.top_k(factor.eigenvalues, factor.matrix.shape[1])
    rows = _taken(factor.matrix, order, axis=1)
    rotation = lane_by_lane(_one_at_a_time, rows, off_cpu=_orthonormal_rows)
    matrix = _transformed(factor.matrix, (rotation, rotation))
    return Factor(rotation @ factor.basis, matrix), rotation, order


def _taken(stack: jax.Array, order: jax.Array, axis: int) -> jax.Array:
    return jax.vmap(lambda matrix, at: jnp.take(matrix, at, axis - 1, mode="clip"))(stack, order)


def _orthonormal_rows(matrix: jax.Array) -> jax.Array:
    reflectors, scales = jnp.linalg.qr(matrix.mT, mode="raw")
    return jax.lax.linalg.householder_product(reflectors.mT, scales).mT


def _one_at_a_time(stack: jax.Array) -> jax.Array:
    """Factorizes the matrices in a loop, since batched LAPACK calls can deadlock."""
    return jax.lax.map(_orthonormal_rows, stack)
