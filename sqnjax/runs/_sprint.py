"""A stretch of steps that ends as soon as any run has news.

No lane is masked inside it, so a step costs little more than in a bare `scan`. Lanes that stopped
earlier move on too, and the caller ignores them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax import _trees
from sqnjax._control import max_over_lanes
from sqnjax._types import PyTree
from sqnjax.runs._results import RUNNING, Runs, Status
from sqnjax.runs._stepper import Keys, Stepper
from sqnjax.transforms._diagnostics import Diagnostics, diagnostics, find_diagnostics

_UNPAID = -2  # the status after a step that the budget does not cover


class Position(NamedTuple):
    clock: jax.Array  # shared by all lanes, as are the optimizer's own counters
    state: PyTree
    run: Runs


class _Point(NamedTuple):
    params: PyTree
    sfo_calls: jax.Array
    diagnostics: list[Diagnostics]  # not their sum, so that a plain optimizer carries none


class _Carry(NamedTuple):
    clock: jax.Array
    keys: PyTree  # looked up a step ahead, or XLA cannot vectorize the draws that use them
    state: PyTree
    before: _Point
    params: PyTree
    sfo_calls: jax.Array
    status: jax.Array


def sprint(
    stepper: Stepper,
    keys: Keys,
    start: Position,
    *,
    end: jax.Array,
    longest: int,
    budget: Any,
    judge: Callable[[PyTree, jax.Array], jax.Array],
) -> Position:
    """Steps until the clock reads `end`, at most `longest` times.

    `judge(params, steps)` gives the status of a finite iterate that is within the budget.
    """
    first, run = start.clock, start.run
    running, end = run.status == RUNNING, first + jnp.minimum(longest, end - first)
    # Made one at a time, a key can cost more than a step.
    step_keys = jax.vmap(keys.for_step)(first + jnp.arange(longest, dtype=jnp.int32))

    def keys_at(clock: jax.Array) -> PyTree:
        index = (clock - first).astype(jnp.uint32)
        return jax.tree.map(lambda stack: stack[index], step_keys)

    def point(carry: _Carry) -> _Point:
        return _Point(carry.params, carry.sfo_calls, find_diagnostics(carry.state))

    def no_news(carry: _Carry) -> jax.Array:
        return ~max_over_lanes(running & (carry.status != RUNNING)) & (carry.clock < end)

    def advance(carry: _Carry) -> _Carry:
        step = stepper.step(carry.keys, carry.clock, carry.params, carry.state)
        clock, calls = carry.clock + 1, carry.sfo_calls + step.sfo_calls
        status = jnp.where(step.finite, judge(step.params, clock), Status.DIVERGED)
        status = jnp.where(step.sfo_calls <= budget - carry.sfo_calls, status, _UNPAID)
        status = status.astype(jnp.int32)
        return _Carry(clock, keys_at(clock), step.state, point(carry), step.params, calls, status)

    here = _Point(run.params, run.sfo_calls, find_diagnostics(start.state))
    carry = _Carry(first, keys_at(first), start.state, here, run.params, run.sfo_calls, run.status)
    carry = lax.while_loop(no_news, advance, carry)

    # An unpaid step is undone. A diverged one is paid for, but its iterate is dropped.
    unpaid, diverged = carry.status == _UNPAID, carry.status == Status.DIVERGED
    kept = _trees.where(unpaid, carry.before, point(carry))
    moved = Runs(
        params=_trees.where(diverged, carry.before.params, kept.params),
        steps=carry.clock - unpaid,
        sfo_calls=kept.sfo_calls,
        status=jnp.where(unpaid, jnp.int32(Status.OUT_OF_BUDGET), carry.status),
        diagnostics=diagnostics(kept.diagnostics),
        history=None,
    )
    return Position(carry.clock, carry.state, _trees.where(running, moved, run))
