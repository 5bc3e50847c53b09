"""A symmetric matrix B that takes low-rank updates and shifts, and solves exactly.

Both forms have the same four methods:

- `solve(g)` gives B⁻¹g, or NaN if B is not positive definite.
- `express(s, y)` gives the matrix and the two vectors in orthonormal coordinates of its choice.
- `multiply(s)` gives Bs, in those coordinates.
- `add(rows, signs, shift)` gives B + rowsᵀ diag(signs) rows + shift · I, in those coordinates.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.curvature._dense.explicit import ExplicitMatrix
from sqnjax.curvature._dense.structured import StructuredMatrix

Matrix: TypeAlias = ExplicitMatrix | StructuredMatrix

# Up to this size a Cholesky factorization per step measures faster. Saved states depend on it.
LARGEST_EXPLICIT = 128


def start(first: jax.Array, size: int) -> Matrix:
    """Returns the initial BFGS matrix B₁, given as a number, a diagonal or a full matrix."""
    if first.shape != (size,) * first.ndim:
        raise ValueError(
            f"initial_curvature has shape {first.shape}, but there are {size} real parameters. "
            f"Pass a number, a diagonal of shape ({size},) or a matrix of shape ({size}, {size})."
        )
    if size > LARGEST_EXPLICIT:
        return StructuredMatrix.start(first, size)
    return ExplicitMatrix(
        jnp.array(first) if first.ndim == 2 else jnp.diag(jnp.broadcast_to(first, size))
    )


def check_initial_curvature(first: Any) -> tuple[Any, float | None]:
    """Returns the initial matrix B₁ once checked, and its least eigenvalue unless it is traced."""
    if _checks.is_traced(first):
        return first, None
    fix = "Pass a positive number, a positive diagonal or a symmetric positive definite matrix."
    try:
        first = np.asarray(first, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"initial_curvature is not an array of numbers. {fix}") from None
    if first.ndim > 2 or len(set(first.shape)) > 1 or first.size == 0:
        raise ValueError(f"initial_curvature has shape {first.shape}. {fix}")
    if not np.isfinite(first).all():
        raise ValueError(f"initial_curvature is not finite. {fix}")
    if np.abs(first - first.T).max() > 1e-6 * np.abs(first).max():
        raise ValueError(f"initial_curvature is not symmetric. {fix}")
    least = float(np.min(np.linalg.eigvalsh(first) if first.ndim == 2 else first))
    if least <= 0:
        raise ValueError(f"initial_curvature has the eigenvalue {least:g}. {fix}")
    return (first + first.T) / 2 if first.ndim else float(first), least
