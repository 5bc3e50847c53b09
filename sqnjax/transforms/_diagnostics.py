"""Counters of what an optimizer has done and spent, read from its state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._protocols import parts_of
from sqnjax.core._types import PyTree


class Diagnostics(NamedTuple):
    """An optimizer's totals since `init`.

    Attributes:
        pairs: Secant pairs formed, whether used or skipped.
        skipped_pairs: Pairs that were not finite, or too small to tell from round-off.
        damped_updates: Pairs that were damped.
        bb_steps: Pairs that set a Barzilai-Borwein step.
        failed_solves: Steps at which a finite gradient gave a direction that is not finite, as
            when `res` has lost positive definiteness.
        extra_gradients: Gradients evaluated on the step's own batch, beyond the one passed in.
        other_sfo_calls: Per-sample gradients on other data: curvature batches and SVRG snapshots.
            It is unsigned and wraps at 2³².
    """

    pairs: jax.Array
    skipped_pairs: jax.Array
    damped_updates: jax.Array
    bb_steps: jax.Array
    failed_solves: jax.Array
    extra_gradients: jax.Array
    other_sfo_calls: jax.Array


def zero_diagnostics() -> Diagnostics:
    zeros = Diagnostics(*(jnp.zeros((), jnp.int32) for _ in Diagnostics._fields))
    return zeros._replace(other_sfo_calls=jnp.zeros((), jnp.uint32))


def add(totals: Diagnostics, **amounts: Any) -> Diagnostics:
    def added(name: str) -> jax.Array:
        total = getattr(totals, name)
        return total + jnp.asarray(amounts[name]).astype(total.dtype)

    return totals._replace(**{name: added(name) for name in amounts})


def diagnostics(state: PyTree) -> Diagnostics:
    """Sums the counters of every sqnjax transformation inside an optimizer state.

    Args:
        state: Any optax state, however deeply chained or wrapped.

    Returns:
        The totals, which are zero if the state holds no sqnjax transformation.
    """
    found = find_diagnostics(state) or [zero_diagnostics()]
    return jax.tree.map(lambda *counts: sum(counts), *found)


def find_diagnostics(state: PyTree) -> list[Diagnostics]:
    return parts_of(state, Diagnostics)
