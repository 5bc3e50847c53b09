"""Several optimizers, each over a grid, on shared random numbers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import optax

from sqnjax.core import _checks
from sqnjax.core._records import Status
from sqnjax.core._statistics import margin, moments
from sqnjax.core._types import PyTree
from sqnjax.display._plotting import Curve, draw_curves
from sqnjax.runs._results import Runs
from sqnjax.runs._runner import run
from sqnjax.runs._settings import with_traced_settings
from sqnjax.runtime import _versions
from sqnjax.runtime._timing import timed

_STATISTICS = ("mean", "lower", "upper", "variance", "median", "sfo_calls", "converged", "diverged")
_COLUMNS = ("optimizer", *_STATISTICS, "seconds", "compile_seconds")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`.

    Attributes:
        table: One dict per optimizer and setting, ready for `pandas.DataFrame`. It has
            `optimizer` and the hyperparameters; the metric's `mean`, confidence interval `lower`
            to `upper`, `variance` and `median`, over the runs that did not diverge; the mean
            `sfo_calls`; how many runs `converged` and `diverged`; and the `seconds` and
            `compile_seconds` of all runs together.
        runs: The [`Runs`][sqnjax.Runs] behind each row.
    """

    table: list[dict[str, Any]]
    runs: list[Runs] = dataclasses.field(repr=False)

    def best(self) -> dict[str, int]:
        """For each optimizer, the row with the fewest diverged runs and then the lowest mean."""

        def badness(index: int) -> tuple[int, float]:
            row = self.table[index]
            return row["diverged"], math.inf if math.isnan(row["mean"]) else row["mean"]

        rows: dict[str, list[int]] = {}
        for index, row in enumerate(self.table):
            rows.setdefault(row["optimizer"], []).append(index)
        return {name: min(indices, key=badness) for name, indices in rows.items()}

    def plot(self, ax: Any = None) -> Any:
        """Plots each optimizer's best row against oracle calls, and returns the Matplotlib axes.

        The line is the median over runs, and the band spans the 10th to the 90th percentile.
        """
        curves = {}
        for name, index in self.best().items():
            row, history = self.table[index], self.runs[index].history
            if history is None:
                raise ValueError("Nothing was recorded to plot. Pass record_every to compare.")
            setting = [f"{k}={v}" for k, v in row.items() if k not in _COLUMNS and v is not None]
            label = ", ".join([name, *setting])
            curves[label] = Curve.over_runs(history.sfo_calls, history.metrics)
        return draw_curves(curves, ax, xlabel="oracle calls", ylabel="metric")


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

    A grid of floats costs one compilation per optimizer.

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
    entries = [entry for name, spec in optimizers.items() for entry in _expand(name, spec)]
    if not entries:
        raise ValueError("optimizers is empty. Pass, for example, {'sgd': optax.sgd(0.1)}.")
    key = _checks.random_key(key)
    shape = getattr(jax.eval_shape(lambda: metric(problem.init(key))), "shape", None)
    if shape != ():
        raise ValueError(f"metric(params) must return one number, got shape {shape}.")
    if "record_every" in run_options:
        run_options.setdefault("metrics", metric)

    hyperparameters = dict.fromkeys(name for _, setting, _ in entries for name in setting)
    comparison = Comparison([], [])
    for name, setting, optimizer in entries:
        runs, seconds, compile_seconds = timed(
            functools.partial(run, problem, optimizer, key=key, num_runs=num_runs, **run_options)
        )
        values = np.asarray(_versions.map_as_it_is(metric, runs.params), float)
        labels = {"optimizer": name} | hyperparameters | setting
        times = {"seconds": seconds, "compile_seconds": compile_seconds}
        comparison.table.append(labels | _statistics(values, runs, confidence) | times)
        comparison.runs.append(runs)
    return comparison


def _expand(name: str, spec: Any) -> Iterator[tuple[str, dict, optax.GradientTransformation]]:
    if hasattr(spec, "update"):
        yield name, {}, spec
        return
    if not (isinstance(spec, tuple) and len(spec) == 2 and isinstance(spec[1], Mapping)):
        raise TypeError(
            f"optimizers[{name!r}] must be a transformation, or a factory with its grid such as "
            "(optax.sgd, {'learning_rate': [0.01, 0.1]})."
        )
    factory, grid = spec
    axes = [_axis(f"optimizers[{name!r}]", *item) for item in grid.items()]
    for point in itertools.product(*axes):
        setting = dict(zip(grid, point, strict=True))
        yield name, setting, with_traced_settings(factory, setting)


def _axis(owner: str, name: str, values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range) or not values:
        raise ValueError(f"In {owner}, give {name} a list of values to try, not {values!r}.")
    if name in _COLUMNS:
        raise ValueError(f"In {owner}, {name!r} is also a column of the table. Rename it.")
    # In [0.1, 1], the int would be compiled in.
    any_float = any(isinstance(value, float) for value in values)
    return [float(value) if any_float and type(value) is int else value for value in values]


def _statistics(values: np.ndarray, runs: Runs, confidence: float) -> dict[str, Any]:
    status = np.asarray(runs.status)
    kept = status != Status.DIVERGED
    count, (mean, variance) = int(kept.sum()), map(float, moments(values, kept))
    half_width = margin(variance, count, confidence)
    return {
        "mean": mean,
        "lower": mean - half_width,
        "upper": mean + half_width,
        "variance": variance,
        "median": float(np.median(values[kept])) if count else math.nan,
        "sfo_calls": float(np.asarray(runs.sfo_calls).mean()),
        "converged": int((status == Status.CONVERGED).sum()),
        "diverged": len(values) - count,
    }
