"""`minimize_expectation`: checks the arguments, fits every start, and reports the outcome."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.core._arrays import Array, repeat_while
from sqnjax.core._types import PyTree
from sqnjax.fitting import _engine
from sqnjax.fitting._constraint_arguments import checked_constraints
from sqnjax.fitting._draws import SMALLEST, Draws, Sample
from sqnjax.fitting._flat_loss import FlatLoss
from sqnjax.fitting._point import Point
from sqnjax.fitting._results import Fit, announce, with_model
from sqnjax.fitting._rules import Rules
from sqnjax.fitting._run import Run
from sqnjax.fitting._sample_size import first_size
from sqnjax.fitting._sampled_method import SampledMethod
from sqnjax.fitting._starts import Starts
from sqnjax.fitting._watch import Watch, watching
from sqnjax.runs._problem import as_problem
from sqnjax.runtime import _devices

_DEFAULT_CALLS, _RECORDS = 10**7, 1000
_MOST_FIRST_SAMPLES = 8


def minimize_expectation(
    problem: Any,
    *,
    key: jax.Array,
    max_sfo_calls: int | None = None,
    tolerance: float | None = None,
    num_starts: int | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    callback: Callable[[Fit], Any] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    l1: PyTree = None,
    has_aux: bool = False,
) -> Fit:
    """Minimizes the expectation of a problem's loss, with nothing to tune.

    It takes a few self-scaled Broyden steps on one sample, judges them on a fresh one, and keeps
    the curvature. It picks the sample's size, and its memory does not grow with that.

    Args:
        problem: A [`Problem`][sqnjax.Problem].
        key: A JAX random key.
        max_sfo_calls: A cap on all work, which also sets its pace: the last part is spent on
            averaging out noise. k Hessian-vector products count as k + 1 gradients. The default is
            ten million.
        tolerance: Stop once the estimated excess loss, f(x) − min f, is at most this. The default
            is the excess that the optimum of 10,000 draws would have.
        num_starts: Fit this many starts in one batch. The result then has a leading axis.
        progress: Show a progress bar.
        mesh: The devices to share each sample among.
        callback: Gets the `Fit` so far after each round, and stops the fit by returning true.
        max_seconds: Start no round after this long. Compilation counts.
        checkpoint: A folder to save the fit in and to resume from, as in `minimize`.
        bounds: `(lower, upper)`, as in [`minimize`][sqnjax.minimize].
        l1: The strength of an L1 penalty, likewise.
        has_aux: The loss returns `(value, metrics)`, and `fit.aux` has those of a fresh batch.

    Returns:
        The [`Fit`][sqnjax.Fit]. Its `loss`, `gradient_norm` and `excess_loss` come from a sample
        that no step was taken on. The loss is NaN if the problem has only a gradient.

    Examples:
        >>> problem = sqnjax.Problem(
        ...     init=lambda key: jnp.zeros(3),
        ...     sample=lambda key, size: 1 + jax.random.normal(key, (size, 3)),
        ...     loss=lambda x, batch: jnp.mean((x - batch) ** 2),
        ... )
        >>> fit = sqnjax.minimize_expectation(problem, key=jax.random.key(0), tolerance=1e-4)
        >>> print(fit.params.round(1), fit.excess_loss <= 1e-4)
        [1. 1. 1.] True
    """
    problem, key = as_problem(problem), _checks.random_key(key)
    budget = _DEFAULT_CALLS
    if max_sfo_calls is not None:
        budget = _checks.sfo_calls(max_sfo_calls, least=SMALLEST)
    if tolerance is not None:
        tolerance = _checks.positive("tolerance", tolerance, or_zero=True)
    starts = Starts.checked(problem.init, key, num_starts, drawn=True)
    if has_aux and problem.loss is None:
        raise ValueError("has_aux needs a problem with a loss, which returns (value, metrics).")
    (starts, layout, fixed), mesh = starts.split(), _devices.flat_mesh(mesh)
    blank = FlatLoss(None, layout, fixed, checked_constraints(bounds, l1, layout), bool(has_aux))
    with (
        _engine.arithmetic(),
        watching(
            progress=progress,
            callback=callback,
            max_seconds=max_seconds,
            checkpoint=checkpoint,
            num_starts=num_starts,
            mesh=mesh,
            default_budget=max_sfo_calls is None,
        ) as watch,
    ):
        size = first_size(layout.size, budget)
        if watch.checkpoint:  # a resumed fit keeps its samples, whatever its budget is now
            size = watch.checkpoint.plan.get("first sample", size)
            watch.checkpoint.plan = blank.description() | {"first sample": size}
        draws = Draws.of(problem, blank, key, mesh, least=size)
        job = _Job(draws, Rules(np.int64(budget), tolerance), starts, watch, size)
        fit = _engine.fit_every_start(job)
        if not _checks.is_traced(fit):
            announce(fit)
    return with_model(fit, fixed)


class _Job(NamedTuple):
    draws: Draws
    rules: Rules
    starts: Starts
    watch: Watch
    first_size: int

    def fit(self, index: Array, xp: Any) -> Fit:
        draws = dataclasses.replace(self.draws, key=self.starts.key(index))
        layout = draws.loss.layout
        x = layout.flatten(self.starts.params(index), xp)
        most = xp.minimum(_MOST_FIRST_SAMPLES, self.rules.max_sfo_calls // self.first_size)

        def draw_again(carry: tuple[Array, Point]) -> tuple[Array, Point]:
            return carry[0] + 1, draws.point(x, Sample(carry[0], self.first_size))[0]

        samples, first = repeat_while(
            lambda carry: ~xp.isfinite(carry[1].value) & (carry[0] < most),
            draw_again,
            (xp.int32(0), draws.loss.point(x, xp.full_like(x[0], xp.nan), x)),
        )
        has_loss = draws.loss.function is not None

        def as_fit(run: Run, history: Any) -> Fit:
            fit = self.watch.as_fit(run, history, draws)
            if has_loss:
                return fit
            metrics = fit.history.metrics | {"loss": fit.history.metrics["loss"] * np.nan}
            return fit._replace(
                loss=fit.loss * np.nan, history=fit.history._replace(metrics=metrics)
            )

        def show(run: Run, history: Any) -> Fit:
            return with_model(jax.device_put(as_fit(run, history)), draws.loss.fixed)

        method = SampledMethod(draws, self.rules, self.first_size)
        run = Run.at(first, samples * self.first_size)
        return as_fit(*_engine.drive(method, run, _RECORDS, self.watch, show))
