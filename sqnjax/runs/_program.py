"""The compiled program behind `run`: draw every R, run every seed, keep each run's best attempt."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding

from sqnjax import _devices, _progress, _trees
from sqnjax._compile import call_compiled
from sqnjax._threads import count_threads
from sqnjax.runs._layout import Footprint, plan_layout
from sqnjax.runs._loop import Loop
from sqnjax.runs._results import Runs
from sqnjax.runs._selection import draw_steps
from sqnjax.runs._stepper import Keys
from sqnjax.runs._threads import call_in_threads

Scored = tuple[Runs, jax.Array]


class Draws(NamedTuple):
    """How R is drawn. A run has `attempts` separate tries, each with `candidates` values of R."""

    probabilities: jax.Array | None
    attempts: int
    candidates: int
    budgeted: bool


class Job(NamedTuple):
    loop: Loop
    draws: Draws | None
    key: jax.Array
    num_runs: int
    ticket: Any  # of the progress bar


def launch(job: Job, mesh: Mesh | None) -> Runs:
    """Shares the runs among the devices of the mesh, or else among threads."""
    if mesh:
        # Without the wait, a device that reached the exchange early could time out.
        results, places = jax.block_until_ready(call_compiled(_run_shares, job, mesh.size, mesh))
        return _collect([results], places, mesh)
    threads = min(count_threads(), job.num_runs)
    if threads == 1:
        return call_compiled(_run_all, job)
    steps = job.loop.stepper.max_steps
    shares = call_in_threads(_run_shares, job, threads, threads=threads, steps=steps)
    parts, places = zip(*shares, strict=True)
    return _collect(parts, places[0], None)


def _run_all(job: Job) -> Runs:
    results, places = _run_shares(job, 1, 0)
    return _collect([results], places, None)


def _run_shares(job: Job, shares: int, where: Mesh | jax.Array | int) -> tuple[Scored, jax.Array]:
    """Runs every share on a mesh, or the one share with this index.

    Also returns where in all the shares each run's attempts are.
    """
    loop, draws, key, num_runs, ticket = job
    attempts = draws.attempts if draws else 1
    runs, tries = jnp.divmod(jnp.arange(num_runs * attempts, dtype=jnp.int32), attempts)
    candidate_steps = _candidate_steps(loop, draws, key, runs, tries)
    layout = plan_layout(len(runs), _footprint(loop, key), shares, uneven=draws is not None)

    def report(fraction: Any) -> None:
        _progress.advance(ticket, fraction / (layout.chunks * shares))

    def run_one(inputs: tuple[jax.Array, jax.Array, jax.Array]) -> Scored:
        run, attempt, steps = inputs
        return loop.run(Keys.derive(key, run, attempt), steps, None if ticket is None else report)

    inputs, places = layout.deal((runs, tries, candidate_steps), candidate_steps.max(1))
    run_share = functools.partial(layout.map, run_one)
    if isinstance(where, Mesh):
        results = _devices.on_each(where, run_share, result=_devices.SPLIT)(inputs)
    else:
        results = run_share(layout.share(inputs, where))
    return results, places.reshape(num_runs, attempts)


@functools.partial(jax.jit, static_argnames="mesh")
def _collect(parts: Sequence[Scored], places: jax.Array, mesh: Mesh | None) -> Runs:
    """Puts the runs in order. Each keeps its best attempt, and pays for all of them."""
    results = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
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
