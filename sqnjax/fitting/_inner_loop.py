"""The variance-reduced steps between two snapshots."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._control import when
from sqnjax.core._snapshot import Snapshot
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting._constraints import Box
from sqnjax.fitting._projected_descent import restricted_pair
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._rules import Rounds

Evaluate = Callable[[jax.Array, PyTree], tuple[jax.Array, jax.Array]]


class InnerLoop(NamedTuple):
    x: jax.Array
    gradient: jax.Array  # the latest estimate
    curvature: PyTree
    bs: jax.Array  # Σ −αG since the snapshot, which is B(x − x̃)
    anchor: tuple[jax.Array, jax.Array]  # x and `bs` where the next pair starts
    next_row: jax.Array
    steps: jax.Array
    sfo_calls: jax.Array
    going: jax.Array
    blown_up: jax.Array


def run_inner_loop(
    evaluate: Evaluate,
    rows: Rows,
    rounds: Rounds,
    snapshot: Snapshot,
    model: CurvatureModel,
    curvature: PyTree,
    *,
    key: jax.Array,
    learning_rate: jax.Array,
    budget: jax.Array,
    round_off: jax.Array,
    box: Box | None,
) -> InnerLoop:
    """Steps from the snapshot until the next one is due, the budget ends or the loss takes off.

    With bounds or L1 it stays in `box`, which holds what the snapshot's exact gradient holds.
    """
    step_cost, pair_cost = 2 * rounds.batch_size, 2 * rounds.pair_batch_size

    def any_row(index: jax.Array | int) -> jax.Array:
        return jax.random.randint(jax.random.fold_in(key, index), (), 0, rows.total, jnp.int32)

    def estimate_gradient(loop: InnerLoop) -> InnerLoop:
        batch, next_row = rows.batch(loop.next_row, rounds.batch_size)
        value, gradient = evaluate(loop.x, batch)
        old_value, old_gradient = evaluate(snapshot.params, batch)
        # The same correction that SVRG makes to the gradient gives the change in the full loss.
        moved = loop.x - snapshot.params
        rise = value - old_value - (old_gradient - snapshot.gradient) @ moved
        allowed = jnp.abs(snapshot.gradient @ moved) + round_off
        sound = (rise <= allowed) & jnp.isfinite(gradient @ gradient)
        return loop._replace(
            gradient=snapshot.correct(gradient, old_gradient),
            next_row=next_row,
            sfo_calls=loop.sfo_calls + step_cost,
            going=sound,
            blown_up=~sound,
        )

    def absorb_pair(loop: InnerLoop) -> InnerLoop:
        batch, _ = rows.batch(any_row(loop.steps), rounds.pair_batch_size)
        start, bs = loop.anchor
        y = evaluate(loop.x, batch)[1] - evaluate(start, batch)[1]
        pair = (loop.x - start, y) if box is None else restricted_pair(loop.x - start, y)
        return loop._replace(
            curvature=model.absorb(loop.curvature, *pair, loop.bs - bs)[0],
            anchor=(loop.x, loop.bs),
            sfo_calls=loop.sfo_calls + pair_cost,
        )

    def step(loop: InnerLoop) -> InnerLoop:
        steps, downhill = loop.steps + 1, -loop.gradient
        if box is None:
            x = loop.x + learning_rate * model.precondition(loop.curvature, downhill)
        else:
            downhill = box.unblocked(loop.x, downhill)
            direction = model.precondition(loop.curvature, downhill)
            x = box.project(loop.x + learning_rate * jnp.where(downhill == 0, 0, direction))
        loop = loop._replace(
            x=x,
            bs=loop.bs + learning_rate * downhill,
            steps=steps,
            going=(steps < rounds.snapshot_every) & (loop.sfo_calls + step_cost <= budget),
        )
        if rounds.batch_size == rows.total and rounds.snapshot_every == 1:
            return loop  # the loss may not even take a batch
        loop = when(loop.going, estimate_gradient, loop)
        due = (steps % rounds.pair_every == 0) & (loop.sfo_calls + pair_cost <= budget)
        return when(due & ~loop.blown_up, absorb_pair, loop)

    zero = jnp.zeros_like(snapshot.params)
    first = InnerLoop(
        x=snapshot.params,
        gradient=snapshot.gradient,
        curvature=curvature,
        bs=zero,
        anchor=(snapshot.params, zero),
        next_row=any_row(0),
        steps=jnp.int32(0),
        sfo_calls=jnp.zeros_like(budget),
        going=jnp.bool_(True),
        blown_up=jnp.bool_(False),
    )
    return lax.while_loop(lambda loop: loop.going, step, first)
