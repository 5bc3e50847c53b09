"""The compiled program behind `run`: draw every R, run every seed, keep each run's best attempt."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from sqnjax.core import _trees
from sqnjax.display import _progress_bar
from sqnjax.runs import _counts
from sqnjax.runs._loop import Loop
from sqnjax.runs._one_step import Keys, Stepper
from sqnjax.runs._problem import Problem
from sqnjax.runs._results import Runs
from sqnjax.runs._selection import draw_steps
from sqnjax.runs._spreading import Footprint, plan_layout
from sqnjax.runtime import _devices, _programs, _threads, _unstable

Scored = tuple[Runs, jax.Array]

_DENSE_STATE = 100  # times the size of the parameters, which only a dense model reaches
_LEAST_THREADED_WORK = 2**25  # some milliseconds
_BRIEF_BYTES = 2**28  # working memory times steps: some tens of milliseconds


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
    bar_id: Any  # of the progress bar


def launch(job: Job, mesh: Mesh | None, max_threads: float) -> Runs:
    """Splits the runs into parts, one for each device of the mesh or else for each thread."""
    quick = _programs.analyse(_is_mostly_products, job.loop.stepper, job.key)
    if mesh:
        results, places = _programs.call(_run_parts, job, mesh.size, mesh, quick=quick)
        jax.block_until_ready(results)  # or a device that reached the exchange early could time out
        return _collect([results], places, mesh)
    threads = int(min(_threads.count_threads(), job.num_runs, max_threads))
    if threads == 1 or _is_too_small_for_threads(job):
        return _programs.call(_run_whole, job, quick=quick)

    program = _programs.compile_now(_run_parts, job, threads, np.int32(0), quick=quick)
    with _threads.single_threaded_blas():
        found = _threads.map_in_threads(
            lambda index: program(job, threads, np.int32(index)),
            threads,
            threads=min(_threads.count_fitting(program.working_bytes), threads),
            caller_helps=job.loop.stepper.max_steps * program.working_bytes < _BRIEF_BYTES,
        )
    return _collect([results for results, _ in found], found[0][1], None)


def _is_mostly_products(stepper: Stepper, key: jax.Array) -> bool:
    params, state = stepper.start(Keys.derive(key, 0, 0))
    return _trees.nbytes(state) >= _DENSE_STATE * _trees.nbytes(params)


def _is_too_small_for_threads(job: Job) -> bool:
    """Handing out the parts takes about a millisecond."""
    stepper = job.loop.stepper
    steps = stepper.max_steps * job.num_runs * (job.draws.attempts if job.draws else 1)
    if steps > _LEAST_THREADED_WORK / 2**8:  # no step is smaller
        return False
    return steps * _programs.analyse(_work_of_a_step, stepper, job.key) < _LEAST_THREADED_WORK


def _work_of_a_step(stepper: Stepper, key: jax.Array) -> float:
    keys, count = Keys.derive(key, 0, 0), jnp.int32(0)
    drawn, start = stepper.randomness(keys, count), stepper.start(keys)
    return _unstable.work(_unstable.trace(lambda: stepper.step(drawn, count, *start))[0])


def _run_whole(job: Job) -> Runs:
    results, places = _run_parts(job, 1, 0)
    return _collect([results], places, None)


def _run_parts(job: Job, parts: int, where: Mesh | jax.Array | int) -> tuple[Scored, jax.Array]:
    """Runs every part on a mesh, or the one part with this index.

    Also returns where in all the parts each run's attempts are.
    """
    loop, draws, key, num_runs, bar_id = job
    attempts = draws.attempts if draws else 1
    layout = plan_layout(
        num_runs * attempts, _footprint(loop, key), parts, uneven=draws is not None
    )
    runs, tries = jnp.divmod(jnp.arange(num_runs * attempts, dtype=jnp.int32), attempts)
    candidate_steps = _candidate_steps(loop, draws, key, runs, tries)

    def report(fraction: Any) -> None:
        _progress_bar.advance(bar_id, fraction / (layout.chunks * parts))

    def run_one(inputs: tuple[jax.Array, jax.Array, jax.Array]) -> Scored:
        run, attempt, steps = inputs
        return loop.run(Keys.derive(key, run, attempt), steps, None if bar_id is None else report)

    inputs, places = layout.arrange((runs, tries, candidate_steps), candidate_steps.max(1))
    run_part = functools.partial(layout.map, run_one)
    if isinstance(where, Mesh):
        results = _devices.on_each(where, run_part, result=_devices.SPLIT)(inputs)
    else:
        results = run_part(layout.part(inputs, where))
    return results, places.reshape(num_runs, attempts)


@functools.partial(jax.jit, static_argnames="mesh")
def _collect(parts: Sequence[Scored], places: jax.Array, mesh: Mesh | None) -> Runs:
    """Puts the runs in order. Each keeps its best attempt, and pays for all of them."""
    results = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    if mesh:
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, _devices.SHARED))
    attempts, scores = results
    best = places[jnp.arange(len(places)), scores[places].argmin(axis=1)]
    sfo_calls = functools.reduce(_counts.add, attempts.sfo_calls[places.T])
    steps, diagnostics = jax.tree.map(
        lambda counts: counts[places].sum(axis=1, dtype=counts.dtype),
        (attempts.steps, attempts.diagnostics),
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
    assert isinstance(stepper.problem, Problem)
    oracle = stepper.problem.gradient or stepper.problem.loss
    largest = _largest_array(oracle, params, batch)
    history = 0
    if loop.metrics is not None:
        record = _trees.nbytes(jax.eval_shape(loop.metrics, params)) + 12
        largest = max(largest, _largest_array(loop.metrics, params))
        history = record * (stepper.max_steps // loop.record_every + 2)
    step = _trees.nbytes((params, params, batch))
    return Footprint(_trees.nbytes(state), step, _trees.nbytes(params) + history + 48, largest)


def _largest_array(function: Any, *arguments: Any) -> int:
    return _unstable.largest_array(_unstable.trace(function, *arguments)[0])
