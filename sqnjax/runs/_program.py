"""The compiled program behind `run`: draw every R, run every seed, keep each run's best attempt."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding

from sqnjax import _devices, _progress, _trees
from sqnjax.runs._layout import Footprint, plan_layout
from sqnjax.runs._loop import Loop
from sqnjax.runs._results import Runs
from sqnjax.runs._selection import draw_steps
from sqnjax.runs._stepper import Keys


class Draws(NamedTuple):
    """How R is drawn. A run has `attempts` separate tries, each with `candidates` values of R."""

    probabilities: jax.Array | None
    attempts: int
    candidates: int
    budgeted: bool


def run_all(
    loop: Loop, draws: Draws | None, key: jax.Array, num_runs: int, mesh: Mesh | None, ticket: Any
) -> Any:
    """Returns the runs. On a mesh it stops short of that, with the arguments for `collect`."""
    attempts = draws.attempts if draws else 1
    runs, tries = jnp.divmod(jnp.arange(num_runs * attempts, dtype=jnp.int32), attempts)
    candidate_steps = _candidate_steps(loop, draws, key, runs, tries)
    layout = plan_layout(len(runs), _footprint(loop, key), mesh)

    def report(share: Any) -> None:
        _progress.advance(ticket, share / (layout.chunks * layout.devices))

    def run_one(inputs: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[Runs, jax.Array]:
        run, attempt, steps = inputs
        return loop.run(Keys.derive(key, run, attempt), steps, None if ticket is None else report)

    results, places = layout.map(run_one, (runs, tries, candidate_steps), candidate_steps.max(1))
    places = places.reshape(num_runs, attempts)
    return (results, places) if mesh else collect(results, places, mesh)


@functools.partial(jax.jit, static_argnames="mesh")
def collect(results: tuple[Runs, jax.Array], places: jax.Array, mesh: Mesh | None) -> Runs:
    """Puts the runs in order. Each keeps its best attempt, and pays for all of them."""
    if mesh:
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, _devices.SHARED))
    attempts, scores = results
    best = places[jnp.arange(len(places)), scores[places].argmin(axis=1)]
    steps, sfo_calls, diagnostics = jax.tree.map(
        lambda counts: counts[places].sum(axis=1, dtype=counts.dtype),
        (attempts.steps, attempts.sfo_calls, attempts.diagnostics),
    )
    runs = jax.tree.map(lambda leaf: leaf[best], attempts)
    return runs._replace(steps=steps, sfo_calls=sfo_calls, diagnostics=diagnostics)


def _candidate_steps(
    loop: Loop, draws: Draws | None, key: jax.Array, runs: jax.Array, tries: jax.Array
) -> jax.Array:
    affordable = jnp.int32(loop.stepper.max_steps)
    if draws is None:
        return jnp.full((len(runs), 1), affordable)
    if draws.budgeted:
        affordable = loop.stepper.affordable_steps(Keys.derive(key, 0, 0), loop.budget)

    def draw(run: jax.Array, attempt: jax.Array) -> jax.Array:
        iterate_key = Keys.derive(key, run, attempt).iterate
        return draw_steps(iterate_key, draws.candidates, draws.probabilities, affordable)

    return jax.vmap(draw)(runs, tries)


def _footprint(loop: Loop, key: jax.Array) -> Footprint:
    stepper = loop.stepper
    params, state = jax.eval_shape(lambda: stepper.start(Keys.derive(key, 0, 0)))
    batch = jax.eval_shape(lambda: stepper.problem.sample(key, stepper.sizes.largest))
    history = 0
    if loop.metrics is not None:
        record = _trees.nbytes(jax.eval_shape(loop.metrics, params)) + 12
        history = record * (stepper.max_steps // loop.record_every + 2)
    step = _trees.nbytes((params, params, batch))
    return Footprint(_trees.nbytes(state), step, _trees.nbytes(params) + history + 48)
