"""A round of variance-reduced steps (Johnson and Zhang, 2013), kept or rolled back."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._arrays import Array, choose, namespace, norm, update_if
from sqnjax.core._control import when
from sqnjax.core._point import Point
from sqnjax.core._snapshot import Snapshot
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel
from sqnjax.runtime import _programs
from sqnjax.steps._constraints import Box, Constraints
from sqnjax.steps._descent import Evaluate
from sqnjax.steps._round_settings import Rounds


class BatchSource(Protocol):
    """A pytree that holds the loss and its rows."""

    @property
    def total(self) -> int: ...

    def take(self, first: jax.Array, size: int) -> tuple[PyTree, jax.Array]:
        """Returns a batch of `size` rows, and the first row of the next batch."""

    def evaluate(self, x: jax.Array, batch: PyTree) -> tuple[jax.Array, jax.Array]: ...


class Outcome(NamedTuple):
    point: Point
    curvature: PyTree
    judged: Array  # Whether the end was evaluated on all the rows. A round that blows up is not.
    kept: Array
    steps: Array
    batch_calls: Array


class Round(NamedTuple):
    settings: Rounds
    model: CurvatureModel
    batches: BatchSource
    key: Array  # The key's raw data. The steps so far are folded into it.
    steps: Array
    learning_rate: Array
    budget: Array  # The oracle calls that the batches may use.
    round_off: Array

    def take(
        self,
        here: Point,
        curvature: PyTree,
        constraints: Constraints,
        evaluate: Evaluate,
        most: Array,
    ) -> Outcome:
        """Takes one round of steps from `here`, and keeps its end only if the loss is lower there.

        Coordinates that a bound or L1 holds at `here` stay held. An end whose loss only ties is
        never kept if that loss is above `most`.
        """
        xp, (box, tilt) = namespace(here.x), constraints.face(here)
        snapshot = Snapshot(here.x, here.loss_gradient + tilt)
        loop = _programs.call(_inner_loop, self, snapshot, curvature, box)
        curvature, loop = loop.curvature, jax.tree.map(xp.asarray, loop._replace(curvature=None))
        estimate = constraints.point(loop.x, xp.full_like(here.value, xp.inf), loop.gradient - tilt)
        end = update_if(~loop.blown_up, lambda end: evaluate(end.x), estimate)

        # Once the loss is too coarse to tell two points apart, the gradient still can.
        tied = end.value <= xp.minimum(here.value + self.round_off, most)
        kept = (end.value < here.value) | (tied & (norm(end.gradient) < norm(here.gradient)))
        kept &= end.is_finite
        # Kept or not, the round gives one more pair for free.
        pair = box.free_pair(here.x, end.x - here.x, end.loss_gradient - here.loss_gradient)
        curvature = self.model.absorb(curvature, *pair, loop.bs)[0]
        point = choose(kept, end, here)
        return Outcome(point, curvature, ~loop.blown_up, kept, loop.steps, loop.sfo_calls)


class _Loop(NamedTuple):
    x: jax.Array
    gradient: jax.Array  # This is the latest estimate.
    curvature: PyTree
    bs: jax.Array  # Σ −αG since the snapshot, which is B(x − x̃)
    anchor: tuple[jax.Array, jax.Array]  # These are x and `bs` where the next pair starts.
    next_row: jax.Array
    steps: jax.Array
    sfo_calls: jax.Array
    going: Any = True
    blown_up: Any = False


def _inner_loop(round: Round, snapshot: Snapshot, curvature: PyTree, box: Box) -> _Loop:
    """Steps from the snapshot until the next is due, the budget ends or the loss blows up."""
    settings, model, batches, key, _, rate, budget, round_off = round
    key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), round.steps)
    step_cost, pair_cost = 2 * settings.batch_size, 2 * settings.pair_batch_size

    def any_row(index: jax.Array | int) -> jax.Array:
        return jax.random.randint(jax.random.fold_in(key, index), (), 0, batches.total, jnp.int32)

    def estimate_gradient(loop: _Loop) -> _Loop:
        batch, next_row = batches.take(loop.next_row, settings.batch_size)
        value, gradient = batches.evaluate(loop.x, batch)
        old_value, old_gradient = batches.evaluate(snapshot.params, batch)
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

    def absorb_pair(loop: _Loop) -> _Loop:
        batch, _ = batches.take(any_row(loop.steps), settings.pair_batch_size)
        start, bs = loop.anchor
        y = batches.evaluate(loop.x, batch)[1] - batches.evaluate(start, batch)[1]
        pair = box.free_pair(start, loop.x - start, y)
        return loop._replace(
            curvature=model.absorb(loop.curvature, *pair, loop.bs - bs)[0],
            anchor=(loop.x, loop.bs),
            sfo_calls=loop.sfo_calls + pair_cost,
        )

    def step(loop: _Loop) -> _Loop:
        steps, is_free = loop.steps + 1, box.reach(loop.x, -loop.gradient) > 0
        downhill = jnp.where(is_free, -loop.gradient, 0)
        direction = jnp.where(is_free, model.precondition(loop.curvature, downhill), 0)
        loop = loop._replace(
            x=box.project(loop.x + rate * direction),
            bs=loop.bs + rate * downhill,
            steps=steps,
            going=(steps < settings.snapshot_every) & (loop.sfo_calls + step_cost <= budget),
        )
        if settings.batch_size == batches.total and settings.snapshot_every == 1:
            return loop  # There are no batches, and the loss may not even take one.
        loop = when(loop.going, estimate_gradient, loop)
        due = (steps % settings.pair_every == 0) & (loop.sfo_calls + pair_cost <= budget)
        return when(due & ~loop.blown_up, absorb_pair, loop)

    x, zero, no_calls = snapshot.params, jnp.zeros_like(snapshot.params), jnp.zeros_like(budget)
    first = _Loop(
        x, snapshot.gradient, curvature, zero, (x, zero), any_row(0), jnp.int32(0), no_calls
    )
    return lax.while_loop(lambda loop: loop.going, step, first)
