"""Several optimizers, each over a grid, on shared random numbers."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._records import Status
from sqnjax.core._statistics import exploded, margin
from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn
from sqnjax.runs import _problem
from sqnjax.runs._compare import COLUMNS, Comparison
from sqnjax.runs._extras import require_optimizer
from sqnjax.runs._families import Family, OneOfAFamily
from sqnjax.runs._plan import Keys, key_of_run
from sqnjax.runs._results import Runs
from sqnjax.runs._runner import run
from sqnjax.runtime._identity import map_up_to_date
from sqnjax.runtime._timing import timed
from sqnjax.studies._optimizers import Optimizer, read_optimizers

_NEARBY = 0.999  # A float times this gives a different one that any factory should accept.


def compare(
    problem: Any,
    optimizers: Mapping[str, Any],
    *,
    metric: Callable[[PyTree], jax.Array],
    key: jax.Array,
    num_runs: int = 20,
    confidence: float = 0.95,
    **run_options: Any,
) -> Comparison:
    """Runs each optimizer at each point of its grid, all on the same starts and batches.

    A grid of floats costs one compilation per optimizer. The best row is chosen and reported on
    the same seeds, which flatters it; [`study`][sqnjax.study] confirms it on fresh ones.

    Args:
        problem: A [`Problem`][sqnjax.Problem].
        optimizers: By name, either a transformation, or a pair of a factory and a grid such as
            `(optax.adam, {"learning_rate": [0.01, 0.1]})`.
        metric: `metric(params) -> scalar`, where lower is better.
        key: A JAX random key.
        num_runs: The seeds for each setting.
        confidence: The level of the intervals.
        **run_options: Passed to [`run`][sqnjax.run]. With `record_every`, the metric is also
            recorded along the way, for `plot`.

    Returns:
        The [`Comparison`][sqnjax.Comparison].

    Examples:
        >>> key = jax.random.key(0)
        >>> problem = sqnjax.problems.noisy_quadratic(key, 20, spectrum=(0.1, 1))
        >>> optimizers = {"sgd": (optax.sgd, {"learning_rate": [0.1, 100.0]})}
        >>> result = sqnjax.compare(
        ...     problem, optimizers, metric=problem.gradient_norm, key=key, max_steps=200
        ... )
        >>> [(row["learning_rate"], row["diverged"]) for row in result.table]
        [(0.1, 0), (100.0, 20)]
    """
    _checks.fraction("confidence", confidence)
    entries = [entry for each in read_optimizers(optimizers) for entry in _grid(each)]
    key = _checks.key_for_lanes(key)
    shape = getattr(jax.eval_shape(lambda: metric(problem.init(key))), "shape", None)
    if shape != ():
        raise ValueError(f"metric(params) must return one number, got shape {shape}.")
    if "record_every" in run_options:
        run_options.setdefault("metrics", metric)

    hyperparameters = dict.fromkeys(name for _, setting, _ in entries for name in setting)
    comparison = Comparison([], [])
    start = None
    for name, setting, optimizer in entries:
        runs, seconds, compile_seconds = timed(
            functools.partial(run, problem, optimizer, key=key, num_runs=num_runs, **run_options)
        )
        values = np.asarray(map_up_to_date(metric, runs.params), float)
        start = _metric_at_the_start(problem, metric, key, num_runs) if start is None else start
        labels = {"optimizer": name} | hyperparameters | setting
        times = {"seconds": seconds, "compile_seconds": compile_seconds}
        comparison.table.append(labels | _statistics(name, values, start, runs, confidence) | times)
        comparison.runs.append(runs)
    return comparison


def _grid(optimizer: Optimizer) -> list[tuple[str, dict[str, Any], Any]]:
    for name in optimizer.space.axes:
        if name in COLUMNS:
            raise ValueError(f"In {optimizer}, {name!r} is also a column of the table. Rename it.")
    if math.isinf(optimizer.space.size):
        raise ValueError(
            f"In {optimizer}, give each setting a list of values. Ranges are for study."
        )
    families: list[Family] = []

    def relatives(setting: dict[str, Any]) -> Iterator[Any]:
        for each in optimizer.space.variations(setting):
            yield optimizer.factory(**each)
        # This shows where the floats go, so that a later call with other values compiles nothing.
        with contextlib.suppress(Exception):  # The factory may accept only the values of its grid.
            nearby = jax.tree.map(lambda x: _NEARBY * x if type(x) is float else x, setting)
            yield optimizer.factory(**nearby)

    def entry(setting: dict[str, Any]) -> tuple[str, dict[str, Any], Any]:
        build = functools.partial(optimizer.factory, **setting)
        require_optimizer(build(), f"What the factory of {optimizer} gave")
        member = OneOfAFamily(build, functools.partial(relatives, setting), families)
        return optimizer.name, setting, member

    return list(map(entry, optimizer.space.grid()))


def _metric_at_the_start(problem: Any, metric: Any, key: jax.Array, num_runs: int) -> np.ndarray:
    starts = _problem.call_on(_starts, problem, key, _checks.whole("num_runs", num_runs))
    return np.asarray(map_up_to_date(metric, starts), float)


def _starts(problem: _problem.Problem, key: jax.Array, count: int) -> PyTree:
    data = jax.random.key_data(key)
    return jax.lax.map(
        lambda index: _problem.start(problem, Keys.of_run(key_of_run(data, index)).start),
        np.arange(count, dtype=np.int32),
    )


def _statistics(
    name: str, values: np.ndarray, start: np.ndarray, runs: Runs, confidence: float
) -> dict[str, Any]:
    status = np.asarray(runs.status)
    if unmeasured := int((~np.isfinite(values) & (status != Status.DIVERGED)).sum()):
        warn(f"The metric is not finite in {unmeasured} of {name}'s runs. They count as diverged.")
    kept = values[(status != Status.DIVERGED) & np.isfinite(values)]
    with np.errstate(over="ignore"):
        mean = float(kept.mean()) if len(kept) else math.nan
        variance = float(kept.var(ddof=1)) if len(kept) > 1 else math.nan
    half_width = margin(variance, len(kept), confidence)
    return {
        "mean": mean,
        "lower": mean - half_width,
        "upper": mean + half_width,
        "variance": variance,
        "median": float(np.median(kept)) if len(kept) else math.nan,
        "sfo_calls": float(np.asarray(runs.sfo_calls).mean()),
        "converged": int((status == Status.CONVERGED).sum()),
        "diverged": len(values) - len(kept),
        "exploded": int(exploded(kept, start).sum()),
    }
