"""Whitens a stack of matrices from both sides: M becomes L^-½ M R^-½.

L and R are those of KL-Shampoo (Lin et al., 2025), each averaged from gradients that the other has
whitened. Their inverse roots come from products alone, so any device can take its share of them.

Whitening and feeding are most of the work, and follow the user's matmul precision. The roots do
not, since their iteration would amplify round-off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.curvature._kronecker.squares import sum_of_squares

# A root is right for eigenvalues down to this number squared, relative to the factor's norm.
# Smaller ones count as that large, or each direction would blow up the first time it is seen.
_LEAST_ROOT = 0.008
# This many get the other roots within about a third. More gained nothing on networks.
_ITERATIONS = 5
# Three steps of the power method find a direction that stands out, and no other matters.
_POWER_STEPS = 3
_MARGIN = 1.001  # This keeps the shift and round-off from taking an eigenvalue past 1.


class Side(NamedTuple):
    """The factor of the rows, or of the columns, of each matrix."""

    matrix: jax.Array  # A decaying sum, whose scale does not matter.
    # It dates from the last renewal, and its eigenvalues are at most about 1.
    inverse_root: jax.Array

    @classmethod
    def first(cls, count: int, size: int, dtype: Any) -> "Side":
        identity = jnp.broadcast_to(jnp.eye(size, dtype=dtype), (count, size, size))
        return cls(jnp.zeros_like(identity), _LEAST_ROOT * identity)


class Whitener(NamedTuple):
    rows: Side
    columns: Side | None  # This is `None` if there are too many columns.

    def whitened(self, stack: jax.Array) -> jax.Array:
        return self.rows.inverse_root @ self._with_whitened_columns(stack)

    def fed(self, gradient: jax.Array, usual: jax.Array, decay: Any) -> "Whitener":
        """Returns L ← βL + G R⁻¹ Gᵀ and R ← βR + Gᵀ L⁻¹ G, with G² divided by `usual`."""
        weight = 1 / (_LEAST_ROOT**2 * usual + jnp.finfo(usual.dtype).tiny)

        def added(factor: Side, half: jax.Array) -> Side:
            return factor._replace(matrix=decay * factor.matrix + weight * (half @ half.mT))

        return Whitener(
            added(self.rows, self._with_whitened_columns(gradient)),
            self.columns and added(self.columns, (self.rows.inverse_root @ gradient).mT),
        )

    def renewed(self) -> "Whitener":
        with jax.default_matmul_precision("highest"):
            rows, columns = (x and x._replace(inverse_root=inverse_root(x.matrix)) for x in self)
        return Whitener(rows, columns)  # type: ignore[arg-type]

    def _with_whitened_columns(self, stack: jax.Array) -> jax.Array:
        return stack if self.columns is None else stack @ self.columns.inverse_root


def inverse_root(matrices: jax.Array) -> jax.Array:
    """Returns each M^-½ up to a scale, by the coupled Newton-Schulz iteration.

    Padding M with zeros does not change the result.
    """
    identity = jnp.eye(matrices.shape[1], dtype=matrices.dtype)[None]
    matrices *= jax.lax.rsqrt(sum_of_squares(matrices) + jnp.finfo(matrices.dtype).tiny)

    def iterated(old: tuple[jax.Array, ...], weights: Any) -> tuple[Any, None]:
        root, inverse = old
        change = weights[0] * identity - weights[1] * (inverse @ root)
        return (root @ change, change @ inverse), None

    start = (matrices + _LEAST_ROOT**2 * identity) / _MARGIN, 0 * matrices + identity
    weights = np.array([(1.5 * each, each**3 / 2) for each in _stretches()], matrices.dtype)
    return _LEAST_ROOT * jax.lax.scan(iterated, start, weights)[0][1]


def with_largest_cut(stack: jax.Array, rows: Any) -> jax.Array:
    """Returns each matrix scaled to unit mean squared singular value, with its largest cut to 1.

    Between renewals, whitening misses each new sharp direction, which would take most of the step.
    """
    tiny = jnp.finfo(stack.dtype).tiny
    # The scale is applied to vectors, which saves a copy of the stack.
    scale = jax.lax.rsqrt(sum_of_squares(stack) / rows + tiny)[:, 0]

    def power_step(old: tuple[jax.Array, ...], _: None) -> tuple[Any, None]:
        left = scale * jnp.einsum("src,sc->sr", stack, old[1])
        left *= jax.lax.rsqrt(jnp.sum(left**2, 1, keepdims=True) + tiny)
        return (left, scale * jnp.einsum("sr,src->sc", left, stack)), None

    start = np.sin(np.arange(1, stack.shape[2] + 1)).astype(stack.dtype)
    first = 0 * stack[:, :, 0], 0 * scale + start[None]
    left, right = jax.lax.scan(power_step, first, length=_POWER_STEPS)[0]
    excess = 1 - jax.lax.rsqrt(jnp.maximum(jnp.sum(right**2, 1, keepdims=True), 1))
    return scale[:, None] * stack - (excess * left)[:, :, None] * right[:, None]


def _stretches() -> list[float]:
    """Returns the scale for each Newton-Schulz iteration that makes it converge fastest.

    Each maps both ends of [least, 1] to the same value (Chen and Chow, 2014).
    """
    least, found = _LEAST_ROOT, []
    for _ in range(_ITERATIONS):
        found.append(stretch := (3 / (1 + least + least**2)) ** 0.5)
        least = stretch * least * (1.5 - (stretch * least) ** 2 / 2)
    return found
