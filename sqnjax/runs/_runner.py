"""`run`: many seeds of one optimizer on a problem, with budgets, stopping rules and R."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.tree_util import Partial

from sqnjax.core import _checks
from sqnjax.core._types import PyTree, Schedule
from sqnjax.runs import _counts
from sqnjax.runs._batches import plan_batches
from sqnjax.runs._extras import require_optimizer
from sqnjax.runs._families import OneOfAFamily
from sqnjax.runs._launch import launch
from sqnjax.runs._loop import Run
from sqnjax.runs._plan import Counts, RunPlan
from sqnjax.runs._problem import any_key, as_problem, prepared
from sqnjax.runs._results import Runs
from sqnjax.runs._selection import RandomIterate, count_attempts, draw_seeds
from sqnjax.runs._task import MOST_STEPS, of_params
from sqnjax.runs._trainer import TracedOptimizer, TracedTask, Trainer
from sqnjax.runtime import _programs
from sqnjax.runtime._identity import Identity, is_library_code
from sqnjax.runtime._traced import without_mesh
from sqnjax.transforms._diagnostics import Diagnostics, diagnostics


def run(
    problem: Any,
    optimizer: optax.GradientTransformation,
    *,
    key: jax.Array,
    num_runs: int = 1,
    batch_size: int | Schedule = 1,
    max_steps: int | None = None,
    max_sfo_calls: int | None = None,
    stop: Callable[[PyTree], jax.Array] | None = None,
    output: RandomIterate | None = None,
    metrics: Callable[[PyTree], PyTree] | None = None,
    record_every: int = 1,
    progress: bool = False,
    mesh: Mesh | None = None,
    max_threads: int | None = None,
) -> Runs:
    """Runs an optimizer from many seeds in one compiled program.

    Run i depends on `key` and i alone, and two optimizers given one key see the same batches. A
    call that differs from an earlier one only in its key, its data or the floats given to sqnjax's
    own problems and optimizers does not compile again.

    Args:
        problem: A [`Problem`][sqnjax.Problem].
        optimizer: Any optax transformation. It gets the extras `value`, `grad`, `value_fn` or
            `gradient_fn`, `batch` and `sample_fn`.
        key: A JAX random key.
        num_runs: How many seeds to run.
        batch_size: A number, or a schedule of the steps done so far, which is rounded up.
        max_steps: The most updates in a run.
        max_sfo_calls: The most per-sample gradients in a run, curvature included.
        stop: `stop(params) -> bool`, checked at the start and after every step.
        output: `None` for the last iterate, or a [`RandomIterate`][sqnjax.RandomIterate].
        metrics: `metrics(params) -> pytree` to record in `history`. It is not charged.
        record_every: The steps between records.
        progress: Show a progress bar, unless this is under `jit`.
        mesh: The devices to share the runs among. Without it, a CPU shares them among its cores.
        max_threads: The most cores to use for that.

    Returns:
        The [`Runs`][sqnjax.Runs].

    Examples:
        >>> key = jax.random.key(0)
        >>> problem = sqnjax.problems.noisy_quadratic(key, 20, spectrum=(0.1, 1))
        >>> runs = sqnjax.run(
        ...     problem, sqnjax.sdbfgs(0.1), key=key, num_runs=4, batch_size=5, max_steps=100
        ... )
        >>> print(runs.sfo_calls)
        [1000 1000 1000 1000]
    """
    if not isinstance(optimizer, OneOfAFamily):
        require_optimizer(optimizer)
    if not isinstance(output, RandomIterate | None):
        raise TypeError(f"output must be None or a sqnjax.RandomIterate, got {output!r}.")
    steps, budget = _step_limit(max_steps, output), _training_budget(max_sfo_calls, output)
    if math.isinf(min(steps, budget)):
        raise ValueError("The runs would never end. Pass max_steps, max_sfo_calls or both.")
    sizes, steps = plan_batches(batch_size, steps, budget)
    if steps > MOST_STEPS:
        raise ValueError(
            f"These limits allow {steps:,} steps. Set max_steps to {MOST_STEPS:,} or less."
        )

    record_every = _checks.whole("record_every", record_every)
    threads = math.inf if max_threads is None else _checks.whole("max_threads", max_threads)
    key_data = jax.random.key_data(_checks.key_for_lanes(key))
    num_runs, attempts = _checks.whole("num_runs", num_runs), count_attempts(output)
    problem, every = as_problem(problem), steps if metrics is None else min(record_every, steps)
    selection = (output.num_candidates // attempts, output.num_samples) if output else ()
    counts = Counts(steps, max(every, 1), *selection)
    calls = None if math.isinf(budget) else np.asarray(budget, jnp.result_type(int))

    def trace(prepare: Callable[[Any], Any]) -> Trainer:
        measure = None if metrics is None else Partial(of_params, prepare(metrics))
        plan = _identified(
            RunPlan(prepared(problem, prepare), sizes, counts, measure, prepare(stop))
        )
        task = TracedTask.of(plan)
        if isinstance(optimizer, OneOfAFamily):
            return Trainer(task, optimizer.traced(plan, task), calls, keeps_states=False)
        return Trainer(task, TracedOptimizer.of(plan, task, optimizer), calls, keeps_states=False)

    runs = launch(
        _programs.with_numbers_traced(trace),
        functools.partial(draw_seeds, output, num_runs),
        key_data,
        Partial(_best_attempts, attempts),
        count=num_runs * attempts,
        until=steps,
        mesh=mesh,
        progress=progress,
        uneven=output is not None,
        max_threads=threads,
    )
    if max_sfo_calls is None:
        _counts.warn_if_capped(runs.sfo_calls)
    return runs


def _identified(plan: RunPlan) -> RunPlan:
    """Returns the plan with the `Identity` of what its functions compute right now."""
    if is_library_code(plan):
        return plan._replace(identity="sqnjax's own functions")
    shapes = jax.tree.map(lambda x: _programs.shape_of(x) if _programs.is_number(x) else x, plan)
    return plan._replace(identity=without_mesh(lambda: Identity.of(_use_once, shapes, any_key())))


def _use_once(plan: RunPlan, key: jax.Array) -> Any:
    problem: Any = plan.problem
    (params, _), batch = plan.start(key), problem.sample(key, plan.sizes.largest)
    outputs = [each(params, batch) for each in (problem.loss, problem.gradient) if each is not None]
    watched = plan.stop and plan.stop(params), plan.measure and plan.measure(params, None)
    return params, outputs, watched, plan.sizes.schedule and plan.sizes.at(jnp.int32(0))


def _best_attempts(attempts: int, runs: Run, scores: Any) -> Runs:
    """Returns each run at its attempt with the least score, charged for all its attempts."""
    point = runs.point
    zero = point.steps * 0
    blank = Diagnostics._make([zero] * len(Diagnostics._fields))
    blank = blank._replace(other_sfo_calls=zero.astype(np.uint32))
    counters = diagnostics([blank, point.diagnostics])
    every = Runs(
        point.evaluated, point.steps, point.sfo_calls, point.status, counters, runs.history
    )
    if attempts == 1:
        return every
    firsts = np.arange(0, len(zero), attempts, dtype=np.int32)
    best = firsts + scores.reshape(-1, attempts).argmin(axis=1).astype(np.int32)
    sfo_calls = functools.reduce(_counts.add, point.sfo_calls.reshape(-1, attempts).T)
    steps, counters = jax.tree.map(
        lambda counts: counts.reshape(-1, attempts).sum(axis=1, dtype=counts.dtype),
        (point.steps, counters),
    )
    kept = jax.tree.map(lambda leaf: leaf[best], every)
    return kept._replace(steps=steps, sfo_calls=sfo_calls, diagnostics=counters)


def _step_limit(max_steps: int | None, output: RandomIterate | None) -> float:
    limit = math.inf if max_steps is None else _checks.whole("max_steps", max_steps, least=0)
    if output is None or output.probabilities is None:
        return limit
    if max_steps not in (None, len(output.probabilities)):
        raise ValueError(
            f"There are {len(output.probabilities)} probabilities but max_steps is {max_steps}. "
            "Give one probability per step, or leave max_steps out."
        )
    return len(output.probabilities)


def _training_budget(max_sfo_calls: int | None, output: RandomIterate | None) -> float:
    """Returns the oracle calls that one attempt may spend on steps."""
    if max_sfo_calls is None:
        return math.inf
    budget = _checks.sfo_calls(max_sfo_calls, least=0)
    if output is None:
        return budget
    selection = output.num_candidates * output.num_samples
    if selection > budget:
        raise ValueError(
            f"Scoring the candidates takes {selection:,} calls, but max_sfo_calls is {budget:,}. "
            "Lower num_samples or num_candidates, or raise the budget."
        )
    return (budget - selection) // count_attempts(output)
