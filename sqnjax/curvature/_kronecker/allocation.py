"""Allocates the Kronecker state of each stack of matrices, if it fits in memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.factors import Factors
from sqnjax.curvature._kronecker.stacks import Stacking, fitted_to
from sqnjax.runtime._devices import memory_bytes

T = TypeVar("T")


class SizeLimits(NamedTuple):
    max_factor_size: Any
    state_gib: Any

    @classmethod
    def checked(cls, max_factor_size: Any, state_gib: Any) -> "SizeLimits":
        # A traced size is an error in `init` alone: `update` reads the sizes from the state.
        if max_factor_size is not None and not _checks.is_traced(max_factor_size):
            max_factor_size = _checks.whole("max_factor_size", max_factor_size, least=0)
        if state_gib is not None:
            state_gib = _checks.positive("state_limit_gib", state_gib)
        return cls(max_factor_size, state_gib)

    @property
    def factor_size(self) -> int | None:
        size = self.max_factor_size
        return None if size is None else _checks.whole("max_factor_size", size, least=0)


Limits = SizeLimits  # Optimizers that were pickled by 0.3.0 use this name.


def allocate(
    start: Callable[[jax.Array, Factors], T], stacking: Stacking, params: PyTree, limits: SizeLimits
) -> dict[str, T]:
    """Returns the first state of each stack of matrices, sharded as the stack's leaves are.

    `start` makes one stack's state, from zeros of its shape and its first Kronecker factors.
    """
    dtype, size = _trees.real_dtype(params), limits.factor_size

    def fresh() -> dict[str, T]:
        return {
            name: start(
                jnp.zeros(shape, dtype),
                Factors.start(shape, dtype, size),
            )
            for name, shape in stacking.shapes.items()
        }

    shapes, splits = jax.eval_shape(fresh), stacking.shardings(params)
    require_room(_trees.nbytes(shapes), limits.state_gib)

    def place(name: str, x: Any) -> Any:
        return fitted_to(x.shape, splits[name]) if name in splits else None

    shardings = {n: jax.tree.map(lambda x, n=n: place(n, x), each) for n, each in shapes.items()}
    return jax.jit(fresh, out_shardings=shardings if splits else None)()


def require_room(needed: int, limit_gib: Any) -> None:
    if _checks.is_traced(limit_gib):
        return
    memories = jax.process_count() if jax.default_backend() == "cpu" else jax.device_count()
    limit = memories * memory_bytes() if limit_gib is None else limit_gib * 2**30
    if needed > limit:
        raise ValueError(
            f"The Kronecker state needs {needed / 2**30:,.3g} GiB, above the limit of "
            f"{limit / 2**30:,.3g} GiB. Lower max_factor_size, or raise state_limit_gib."
        )
