"""How each cell of the tables is run."""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from sqnjax.core._records import Status
from sqnjax.display._plotting import Curve
from sqnjax.paper._tables import SPECTRA, Cell
from sqnjax.problems import NoisyQuadratic, SigmoidSvm, SvmConstants, noisy_quadratic, sigmoid_svm
from sqnjax.problems._svm import SparseBatch
from sqnjax.runs._selection import RandomIterate
from sqnjax.studies._compare import compare
from sqnjax.transforms._aliases import res, scbb, sdbfgs
from sqnjax.transforms._schedules import harmonic_schedule

_LABELS = "optimizer", "learning_rate"  # These columns of a comparison hold no figures.
# The defaults of our optimizers are the paper's δ, ζ, q and bounds on λ.
OPTIMIZERS: dict[str, Any] = {
    "sgd": optax.sgd,
    "sgd-large-step": optax.sgd,
    "res": res,
    "sdbfgs": sdbfgs,
    "scbb": scbb,
    "rsg": optax.sgd,
    "rsdbfgs": sdbfgs,
    "rscbb": scbb,
}
_BATCH_SIZE, _MAX_STEPS, _TOLERANCE = 5, 10_000, 0.01
_TEST_SAMPLES, _CURVE_SAMPLES, _CURVE_POINTS = 75_000, 15_000, 25


class TableSettings(NamedTuple):
    """The settings that all the cells in one folder share."""

    seed: int = 0
    runs: int = 20
    svm_protocol: Literal["rsg", "text"] = "rsg"
    # Raise this with any change that alters the numbers, so that old and new are never mixed.
    revision: int = 1


class Result(NamedTuple):
    figures: dict[str, float | None]
    curve: Curve


class SvmInstance(NamedTuple):
    problem: SigmoidSvm
    test_set: SparseBatch
    constants: SvmConstants
    runs_key: jax.Array

    def squared_gradient_norm(self, x: jax.Array) -> jax.Array:
        return self.problem.squared_gradient_norm(x, self.test_set)


def run_cell(cell: Cell, settings: TableSettings, mesh: Mesh | None) -> Result:
    figures, curve = (_run_quadratic if cell.spectrum else _run_svm)(cell, settings, mesh)
    figures["seconds"] /= settings.runs
    numbers = {name: value for name, value in figures.items() if name not in _LABELS}
    return Result({name: x if math.isfinite(x) else None for name, x in numbers.items()}, curve)


def _optimizer(cell: Cell, rate: Any) -> tuple[Any, dict[str, list[Any]]]:
    """Returns the cell's optimizer with a grid of one rate, so other rates reuse its program."""
    return OPTIMIZERS[cell.method], {"learning_rate": [rate]}


def _keys(seed: int, *instance: int) -> jax.Array:
    return jax.random.split(functools.reduce(jax.random.fold_in, instance, jax.random.key(seed)), 4)


def quadratic_instance(
    n: int, spectrum: str, settings: TableSettings
) -> tuple[NoisyQuadratic, jax.Array]:
    """Returns an instance of the quadratic, and the key of its runs."""
    instance_key, runs_key, *_ = _keys(settings.seed, 1, n, SPECTRA.index(spectrum))
    return noisy_quadratic(instance_key, n, spectrum=list(map(float, spectrum.split()))), runs_key


def _run_quadratic(cell: Cell, settings: TableSettings, mesh: Mesh | None) -> tuple[dict, Curve]:
    assert cell.spectrum
    problem, runs_key = quadratic_instance(cell.n, cell.spectrum, settings)
    steps = harmonic_schedule(*((1e4, 1e4) if cell.method == "sgd-large-step" else (1e2, 1e3)))
    comparison = compare(
        problem,
        {cell.method: _optimizer(cell, steps)},
        metric=problem.gradient_norm,
        key=runs_key,
        num_runs=settings.runs,
        batch_size=_BATCH_SIZE,
        max_steps=_MAX_STEPS,
        stop=problem.within(_TOLERANCE),
        record_every=2,
        mesh=mesh,
    )
    runs = jax.device_get(comparison.runs[0])
    # The paper charges a divergent run its whole budget.
    calls = np.where(runs.status == Status.DIVERGED, _BATCH_SIZE * _MAX_STEPS, runs.sfo_calls)
    curve = Curve.over_runs(runs.history.sfo_calls, runs.history.metrics)
    return comparison.table[0] | {"sfo_calls": float(calls.mean())}, curve


@functools.lru_cache(maxsize=1)
def svm_instance(n: int, settings: TableSettings) -> SvmInstance:
    instance_key, runs_key, test_key, pilot_key = _keys(settings.seed, 2, n)
    problem = sigmoid_svm(instance_key, n, protocol=settings.svm_protocol)
    test_set = jax.jit(SigmoidSvm.sample, static_argnums=2)(problem, test_key, _TEST_SAMPLES)
    return SvmInstance(problem, test_set, problem.estimate_constants(pilot_key, test_set), runs_key)


def _run_svm(cell: Cell, settings: TableSettings, mesh: Mesh | None) -> tuple[dict, Curve]:
    assert cell.budget
    instance = svm_instance(cell.n, settings)
    step_size = float(instance.constants.step_size(cell.budget))
    comparison = compare(
        instance.problem,
        {cell.method: _optimizer(cell, step_size)},
        metric=instance.squared_gradient_norm,
        key=instance.runs_key,
        num_runs=settings.runs,
        max_sfo_calls=cell.budget,
        output=RandomIterate(),
        metrics=jnp.asarray,  # Keep the iterates, so that scoring them is not timed.
        record_every=max(cell.budget // _CURVE_POINTS, 1),
        mesh=mesh,
    )
    runs = jax.device_get(comparison.runs[0])
    errors, norms = jax.device_get(_score(instance, runs.params, runs.history.metrics))
    errors = errors[runs.status != Status.DIVERGED]
    positive = float(np.mean(np.asarray(instance.test_set.labels) > 0))
    pairs, bb_steps = int(runs.diagnostics.pairs.sum()), int(runs.diagnostics.bb_steps.sum())
    figures = comparison.table[0] | {
        "error_percent": 100 * float(errors.mean()) if len(errors) else math.nan,
        "majority_error_percent": 100 * min(positive, 1 - positive),
        "bb_percent": 100 * bb_steps / pairs if pairs else math.nan,
        "step_size": step_size,
    }
    return figures, Curve.over_runs(runs.history.sfo_calls, norms)


@jax.jit
def _score(
    instance: SvmInstance, outputs: jax.Array, paths: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the error of each run's output, and ‖∇f‖² along its path on part of the test set."""
    problem, test_set = instance.problem, instance.test_set
    part = jax.tree.map(lambda leaf: leaf[:_CURVE_SAMPLES], test_set)
    errors = jax.lax.map(lambda x: problem.error(x, test_set), outputs)
    points = paths.reshape(-1, paths.shape[-1])
    norms = jax.lax.map(lambda x: problem.squared_gradient_norm(x, part), points)
    return errors, norms.reshape(paths.shape[:2])
