"""`run`: checks the arguments and hands them to the compiled program."""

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
from sqnjax.core._sealing import unsealed
from sqnjax.core._types import PyTree, Schedule
from sqnjax.display._progress_bar import progress_bar
from sqnjax.runs import _counts
from sqnjax.runs._batches import plan_batches
from sqnjax.runs._extras import require_optimizer, update_with_extras
from sqnjax.runs._loop import Loop
from sqnjax.runs._one_step import Stepper
from sqnjax.runs._problem import as_problem, prepared, with_version
from sqnjax.runs._program import Draws, Job, launch
from sqnjax.runs._results import Runs
from sqnjax.runs._selection import RandomIterate
from sqnjax.runs._task import MOST_STEPS
from sqnjax.runtime import _devices, _programs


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
    call that differs from an earlier one only in its key, its data or the floats and arrays given
    to sqnjax does not compile again.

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
        progress: Show a progress bar.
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
    draws = None
    if output:
        attempts = output.num_candidates if output.separate_runs else 1
        candidates = output.num_candidates // attempts
        draws = Draws(output.probabilities, attempts, candidates, max_sfo_calls is not None)
    key, num_runs = _checks.key_for_lanes(key), _checks.whole("num_runs", num_runs)
    problem, mesh = as_problem(problem), _devices.flat_mesh(mesh)

    optimizer = unsealed(optimizer)
    init, update = optimizer.init, Partial(update_with_extras, optimizer)

    def start(bar_id: Any, prepare: Callable[[Any], Any]) -> Runs:
        given = prepared(problem, prepare), sizes.largest, prepare(stop), prepare(metrics)
        current, *watchers = with_version(*given)
        loop = Loop(
            Stepper(current, prepare(init), prepare(update), sizes, steps),
            budget=None if math.isinf(budget) else np.asarray(budget, jnp.result_type(int)),
            stop=watchers[0],
            metrics=watchers[1],
            record_every=max(steps if metrics is None else min(record_every, steps), 1),
            num_samples=output.num_samples if output else 0,
        )
        return launch(Job(loop, draws, key, num_runs, bar_id), mesh, threads)

    with progress_bar("Running", progress) as bar_id:
        with _devices.as_memory_error("Lower num_runs or batch_size, or raise record_every."):
            runs = _programs.with_numbers_traced(functools.partial(start, bar_id))
            if _checks.is_traced(runs):
                return runs
            jax.block_until_ready(runs)  # NumPy's wait hears neither Ctrl-C nor a failure
        if max_sfo_calls is None:
            _counts.warn_if_capped(runs.sfo_calls)
        return runs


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
    """The calls that one attempt may spend on steps."""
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
    return (budget - selection) // (output.num_candidates if output.separate_runs else 1)
