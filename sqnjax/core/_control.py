"""Control flow that stays lazy under `vmap`, where `lax.cond` would run both branches.

A *lane* is one element of the batch that `vmap` maps over, such as one seed's run.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._checks import is_traced
from sqnjax.core._varying import while_loop

T = TypeVar("T")


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """Returns `change(value)` if `condition` holds, else `value`.

    A loop of at most one trip. Unlike `lax.cond` it updates large arrays in place, and under `vmap`
    it runs only if some lane needs it. If lanes can differ on the condition, though, XLA may hoist
    out the work that does not depend on `value`; `max_over_lanes(condition)` prevents that.
    """
    if not is_traced(condition):
        return change(value) if condition else value
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), change(carry[1])),
        (condition, value),
    )[1]


@jax.custom_batching.custom_vmap
def max_over_lanes(value: jax.Array) -> jax.Array:
    """Returns `value`; under `vmap`, its unbatched maximum, on which all lanes can branch."""
    return value


@max_over_lanes.def_vmap
def _max_over_batch(_size: int, _batched: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return max_over_lanes(jnp.max(value, axis=0)), False


def with_size(needed: jax.Array, sizes: Sequence[int], compute: Callable[[int], T]) -> T:
    """Returns `compute(size)` for the first of the ascending `sizes` that is at least `needed`."""
    index = jnp.sum(max_over_lanes(needed) > jnp.asarray(sizes[:-1], jnp.int32))
    return lax.switch(index, [lambda size=size: compute(size) for size in sizes])


def lane_by_lane(
    factorize: Callable[..., T], *arrays: jax.Array, off_cpu: Callable[..., T] | None = None
) -> T:
    """Calls a LAPACK routine so that, on a CPU, `vmap` loops over it rather than batching it.

    jaxlib's batched routines wait on the thread pool that they run in. When two run at once, as
    on two CPU devices, they can hold all of its threads and deadlock. Other platforms call
    `off_cpu`, if it is given.
    """
    looped = jax.custom_batching.sequential_vmap(factorize)
    return lax.platform_dependent(*arrays, cpu=looped, default=off_cpu or factorize)


def overwrite_when(condition: Any, change: Callable[[T], T], value: T, *, reads_ok: Any) -> T:
    """Returns `change(value)` if both conditions hold, else `value`, and never copies `value`.

    XLA copies a large buffer before changing it, unless the write depends on all of its reads. So
    `reads_ok` must be computed from the last reads of `value`.
    """
    return when(condition & reads_ok, change, value)


@jax.custom_batching.custom_vmap
def copy_active_lane(active: jax.Array, value: T) -> T:
    """Returns `value`; under `vmap`, lanes that are not active get the value of one that is."""
    return value


@copy_active_lane.def_vmap
def _copy_in_batch(size: int, batched: Any, active: jax.Array, value: Any) -> tuple[Any, Any]:
    if batched[0]:
        source = jnp.where(active, jnp.arange(size), jnp.argmax(active))
        value = jax.tree.map(lambda x, has_lanes: x[source] if has_lanes else x, value, batched[1])
    return value, batched[1]


@jax.custom_batching.custom_vmap
def undo_inactive_lanes(active: jax.Array, new: T, old: T) -> T:
    """Returns `new`. Under `vmap`, inactive lanes keep `old` in each leaf that differs by lane."""
    return new


@undo_inactive_lanes.def_vmap
def _undo_in_batch(_: int, batched: Any, active: jax.Array, new: Any, old: Any) -> tuple[Any, Any]:
    def chosen(new: jax.Array, old: jax.Array, has_lanes: bool) -> jax.Array:
        if not (has_lanes and batched[0]):
            return new
        return jnp.where(active.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return jax.tree.map(chosen, new, old, batched[1]), batched[1]


def differs_by_lane(function: Callable[..., Any], *stacked: Any) -> list[bool]:
    """Returns, for each leaf of the result, whether `vmap(function)` computes it lane by lane."""
    found: list[bool] = []
    look = jax.custom_batching.custom_vmap(lambda leaves: leaves)

    @look.def_vmap
    def _note(_: int, batched: Any, leaves: Any) -> tuple[Any, Any]:
        found[:] = batched[0]
        return leaves, batched[0]

    def looked_at(*lane: Any) -> Any:
        return look(jax.tree.leaves(function(*lane)))

    leaves = jax.eval_shape(jax.vmap(looked_at), *stacked)
    # JAX does not call the batching rule if no leaf is batched.
    return found or [False] * len(leaves)


def computed_once(array: Any) -> Any:
    """Returns `array`, and keeps XLA from recomputing it for each of its readers.

    XLA duplicates cheap operations when it fuses them, but never a division.
    """
    if not (isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jnp.floating)):
        return array
    # The divisor is 1, in a form that XLA cannot simplify away.
    return array / jnp.where(jnp.isnan(array), array, 1)


def apart_from_reduction(array: jax.Array) -> jax.Array:
    """Returns `array`, and keeps XLA from fusing it into a later sum.

    On a CPU, a sum that is fused with its terms can take ten times as long.
    """
    limits = jnp.finfo(array.dtype)
    return lax.reduce_precision(array, limits.nexp, limits.nmant)
