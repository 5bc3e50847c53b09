"""Algebra and control flow that run in NumPy on NumPy's arrays, and in JAX on JAX's.

Code written with these needs no compilation when Python drives it, and still works under `jit`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._checks import is_traced
from sqnjax.core._control import lane_by_lane, when
from sqnjax.core._varying import while_loop

Array: TypeAlias = Any  # An array of NumPy or of JAX.
T = TypeVar("T")
_NUMPY = np.ndarray, np.generic


def namespace(*arrays: Any) -> Any:
    """Returns `jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        # NumPy's types are tested first, because the test for `jax.Array` is slow.
        if not isinstance(array, _NUMPY) and isinstance(array, jax.Array):
            return jnp
    return np


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """Returns one of two pytrees, by a condition that may be traced."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_true(cases: list[tuple[Array, Any]], otherwise: Any) -> Any:
    """Returns the value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = choose(condition, value, otherwise)
    return otherwise


def update_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Returns `change(value)` if the condition holds, else `value`."""
    return when(condition, _keeping_dtypes(change) if is_traced(condition) else change, value)


def repeat_while(going: Callable[[T], Array], change: Callable[[T], T], value: T) -> T:
    """Applies `change` while `going` holds: in Python, or in `lax.while_loop` if that is traced."""
    while not is_traced(condition := going(value)):
        if not condition:
            return value
        value = change(value)
    return while_loop(going, _keeping_dtypes(change), value)


def _keeping_dtypes(change: Callable[[T], T]) -> Callable[[T], T]:
    def cast(new: Any, old: jax.Array) -> jax.Array:
        return jnp.asarray(new, old.dtype)

    return lambda value: jax.tree.map(cast, change(value), value)


def divide(a: Array, b: Array) -> Array:
    """Returns a / b, and zero where b is zero."""
    xp = namespace(a, b)
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def finite_or_zero(array: Array) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def norm(vector: Array) -> Array:
    """Returns the Euclidean norm, even where its square would overflow or underflow."""
    largest = abs(vector).max()
    return largest * ((vector / (largest + (largest == 0))) ** 2).sum() ** 0.5


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Returns eigenvalues in ascending order, and eigenvectors as columns. NaN counts as zero."""
    return _factorize("eigh", (matrix + matrix.T) / 2)


def singular_vectors(matrix: Array) -> tuple[Array, Array]:
    """Returns singular values, and right singular vectors as columns. NaN counts as zero."""
    _, values, rows = _factorize("svd", matrix)
    return values, rows.T


def solve(matrix: Array, vector: Array) -> Array:
    """Returns the x with matrix · x = vector, or NaN if the matrix is singular."""
    if namespace(matrix, vector) is jnp:
        return lane_by_lane(lambda a, b: jnp.linalg.solve(a, b), matrix, vector)
    # Rows that hold nothing but a diagonal entry need no factorization.
    coupled, solution = np.count_nonzero(matrix, axis=1) > 1, vector / matrix.diagonal()
    try:
        solution[coupled] = np.linalg.solve(matrix[coupled][:, coupled], vector[coupled])
    except np.linalg.LinAlgError:
        solution[:] = np.nan
    return solution


def solve_positive(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Returns (x, least pivot) for a small symmetric system, by Gaussian elimination.

    The pivots are those of the matrix scaled to a unit diagonal. The least is above zero only if
    the matrix is positive definite. Where a row is all zero, x is zero.
    """
    xp, size = namespace(matrix, vector), len(vector)
    units = divide(xp.ones_like(vector), abs(matrix.diagonal()) ** 0.5)
    system = units[:, None] * matrix * units + xp.diag(units == 0)

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, rows, least = carry
        pivot, is_own = rows[index, index], xp.arange(size)[:, None] == index
        row = rows[index] / pivot
        rows = xp.where(is_own, row, rows - rows[:, index][:, None] * row)
        return index + 1, rows, xp.minimum(least, pivot)

    first = xp.int32(0), xp.column_stack([system, units * vector]), xp.ones_like(vector[0])
    if xp is np:
        _, rows, least = repeat_while(lambda carry: carry[0] < size, eliminate, first)
    else:
        _, rows, least = jax.lax.fori_loop(0, size, lambda _, carry: eliminate(carry), first)
    return units * rows[:, -1], least


def _factorize(name: str, matrix: Array) -> Any:
    matrix = finite_or_zero(matrix)
    if namespace(matrix) is np:
        return getattr(np.linalg, name)(matrix)
    return lane_by_lane(lambda matrix: tuple(getattr(jnp.linalg, name)(matrix)), matrix)
