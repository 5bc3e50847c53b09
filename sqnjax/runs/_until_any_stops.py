"""Steps that go on until any run stops.

No lane is masked, so a step costs little more than in a bare `scan`. A lane that stopped earlier
repeats the work of one that is running, so it reaches no new point, and its outcome is ignored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core import _trees
from sqnjax.core._control import copy_active_lane, max_over_lanes
from sqnjax.core._records import Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts
from sqnjax.runs._one_step import Keys, States, Stepper
from sqnjax.runs._results import RUNNING, Runs
from sqnjax.transforms._diagnostics import Diagnostics, diagnostics, find_diagnostics

_UNPAID = -2  # the status after a step that the budget does not cover


class Position(NamedTuple):
    clock: jax.Array  # shared by all lanes, as are the optimizer's own counters
    state: States
    run: Runs


class _Point(NamedTuple):
    params: PyTree
    sfo_calls: jax.Array
    diagnostics: list[Diagnostics]  # not their sum, so that a plain optimizer carries none


class _Carry(NamedTuple):
    clock: jax.Array
    keys: PyTree  # looked up a step ahead, or XLA cannot vectorize the draws that use them
    state: States
    before: _Point
    params: PyTree
    sfo_calls: jax.Array
    status: jax.Array


def take_steps(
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
    keys, state, params = copy_active_lane(running, (keys, start.state, run.params))
    # Made one at a time, a key can cost more than a step.
    step_keys = jax.vmap(stepper.randomness, (None, 0))(
        keys, first + jnp.arange(longest, dtype=jnp.int32)
    )

    def keys_at(clock: jax.Array) -> PyTree:
        index = (clock - first).astype(jnp.uint32)
        return jax.tree.map(lambda stack: stack[index], step_keys)

    def point(carry: _Carry) -> _Point:
        return _Point(carry.params, carry.sfo_calls, find_diagnostics(carry.state.optimizer))

    def none_stopped(carry: _Carry) -> jax.Array:
        return ~max_over_lanes(running & (carry.status != RUNNING)) & (carry.clock < end)

    def advance(carry: _Carry) -> _Carry:
        step = stepper.step(carry.keys, carry.clock, carry.params, carry.state)
        clock, calls = carry.clock + 1, _counts.add(carry.sfo_calls, step.sfo_calls)
        status = jnp.where(step.finite, judge(step.params, clock), int(Status.DIVERGED))
        if budget is not None:
            status = jnp.where(step.sfo_calls <= budget - carry.sfo_calls, status, _UNPAID)
        status = status.astype(jnp.int32)
        return _Carry(clock, keys_at(clock), step.state, point(carry), step.params, calls, status)

    here = _Point(run.params, run.sfo_calls, find_diagnostics(start.state.optimizer))
    carry = _Carry(first, keys_at(first), state, here, params, run.sfo_calls, run.status)
    carry = lax.while_loop(none_stopped, advance, carry)

    # An unpaid step is undone. A diverged one is paid for, but its iterate is dropped.
    unpaid = jnp.bool_(False) if budget is None else carry.status == _UNPAID
    diverged = carry.status == Status.DIVERGED
    kept = _trees.where(unpaid, carry.before, point(carry))
    moved = Runs(
        params=_trees.where(diverged, carry.before.params, kept.params),
        steps=carry.clock - jnp.int32(unpaid),
        sfo_calls=kept.sfo_calls,
        status=jnp.where(unpaid, jnp.int32(Status.OUT_OF_BUDGET), carry.status),
        diagnostics=diagnostics(kept.diagnostics),
        history=None,
    )
    return Position(carry.clock, carry.state, _trees.where(running, moved, run))
