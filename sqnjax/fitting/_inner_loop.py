"""The variance-reduced steps between two snapshots."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax._control import when
from sqnjax._types import PyTree
from sqnjax.fitting._preconditioner import Preconditioner
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._rules import Rules
from sqnjax.transforms._svrg import Snapshot

Evaluate = Callable[[jax.Array, PyTree], tuple[jax.Array, jax.Array]]


class Walk(NamedTuple):
    x: jax.Array
    gradient: jax.Array  # the latest estimate
    preconditioner: Preconditioner
    pushed: jax.Array  # Σ −αG since the snapshot, which is B(x − x̃)
    anchor: tuple[jax.Array, jax.Array]  # x and `pushed` where the next pair starts
    next_row: jax.Array
    steps: jax.Array
    sfo_calls: jax.Array
    going: jax.Array
    blown_up: jax.Array


def walk(
    evaluate: Evaluate,
    rows: Rows,
    rules: Rules,
    snapshot: Snapshot,
    preconditioner: Preconditioner,
    *,
    key: jax.Array,
    learning_rate: jax.Array,
    budget: jax.Array,
    round_off: jax.Array,
) -> Walk:
    """Steps from the snapshot until the next one is due, the budget ends or the loss takes off."""
    step_cost, pair_cost = 2 * rules.batch_size, 2 * rules.pair_batch_size

    def any_row(index: jax.Array | int) -> jax.Array:
        return jax.random.randint(jax.random.fold_in(key, index), (), 0, rows.total, jnp.int32)

    def estimate_gradient(walk: Walk) -> Walk:
        batch, next_row = rows.batch(walk.next_row, rules.batch_size)
        value, gradient = evaluate(walk.x, batch)
        old_value, old_gradient = evaluate(snapshot.params, batch)
        # The same correction that SVRG makes to the gradient gives the change in the full loss.
        moved = walk.x - snapshot.params
        rise = value - old_value - (old_gradient - snapshot.gradient) @ moved
        allowed = jnp.abs(snapshot.gradient @ moved) + round_off
        sound = (rise <= allowed) & jnp.isfinite(gradient @ gradient)
        return walk._replace(
            gradient=snapshot.correct(gradient, old_gradient),
            next_row=next_row,
            sfo_calls=walk.sfo_calls + step_cost,
            going=sound,
            blown_up=~sound,
        )

    def absorb_pair(walk: Walk) -> Walk:
        batch, _ = rows.batch(any_row(walk.steps), rules.pair_batch_size)
        start, pushed = walk.anchor
        y = evaluate(walk.x, batch)[1] - evaluate(start, batch)[1]
        return walk._replace(
            preconditioner=walk.preconditioner.absorb(walk.x - start, y, walk.pushed - pushed),
            anchor=(walk.x, walk.pushed),
            sfo_calls=walk.sfo_calls + pair_cost,
        )

    def step(walk: Walk) -> Walk:
        steps = walk.steps + 1
        walk = walk._replace(
            x=walk.x - learning_rate * walk.preconditioner.apply(walk.gradient),
            pushed=walk.pushed - learning_rate * walk.gradient,
            steps=steps,
            going=(steps < rules.snapshot_every) & (walk.sfo_calls + step_cost <= budget),
        )
        walk = when(walk.going, estimate_gradient, walk)
        due = (steps % rules.pair_every == 0) & (walk.sfo_calls + pair_cost <= budget)
        return when(due & ~walk.blown_up, absorb_pair, walk)

    zero = jnp.zeros_like(snapshot.params)
    first = Walk(
        x=snapshot.params,
        gradient=snapshot.gradient,
        preconditioner=preconditioner,
        pushed=zero,
        anchor=(snapshot.params, zero),
        next_row=any_row(0),
        steps=jnp.int32(0),
        sfo_calls=jnp.zeros_like(budget),
        going=jnp.bool_(True),
        blown_up=jnp.bool_(False),
    )
    return lax.while_loop(lambda walk: walk.going, step, first)
