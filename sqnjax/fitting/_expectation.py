"""`minimize_expectation`: checks the arguments, fits every start, and reports the outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.core._arrays import Array, repeat_while
from sqnjax.curvature import CurvatureModel, limited_broyden, self_scaled_broyden
from sqnjax.display import _progress
from sqnjax.fitting import _engine
from sqnjax.fitting._descent import compiled
from sqnjax.fitting._draws import SMALLEST, Draws, Sample
from sqnjax.fitting._engine import Run, Watch
from sqnjax.fitting._objective import Point
from sqnjax.fitting._results import Fit, announce
from sqnjax.fitting._rules import Rules
from sqnjax.fitting._sample_size import first_size
from sqnjax.fitting._sampled_method import SampledMethod
from sqnjax.fitting._starts import Starts
from sqnjax.runs._problem import as_problem
from sqnjax.runtime import _devices

_DEFAULT_CALLS, _RECORDS = 10**7, 1000
_MOST_FIRST_SAMPLES = 8
_LARGEST_DENSE = 2500
_DENSE, _LIMITED = compiled(self_scaled_broyden()), compiled(limited_broyden())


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
        callback: Gets the `Fit` so far after each round, and stops the fit by returning true. It
            works neither under `jit` nor with `num_starts`.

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
    layout = starts.layout()
    size = first_size(layout.size, budget)
    with _progress.progress_bar("Fitting", progress) as bar_id, _engine.arithmetic():
        draws = Draws.of(problem, layout, key, _devices.flat_mesh(mesh), least=size)
        rules, watch = (
            Rules(np.int64(budget), tolerance),
            Watch(bar_id, callback, max_sfo_calls is None),
        )
        fit = _engine.fit_every_start(_Job(draws, rules, starts, watch, size))
        if not _checks.is_traced(fit):
            announce(fit)
    return fit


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
            (xp.int32(0), Point(x, xp.full_like(x[0], xp.nan), x)),
        )
        model: CurvatureModel = _DENSE if layout.size <= _LARGEST_DENSE else _LIMITED
        has_loss = draws.loss.function is not None

        def as_fit(run: Run, history: Any) -> Fit:
            fit = self.watch.as_fit(run, history, layout)
            if has_loss:
                return fit
            metrics = fit.history.metrics | {"loss": fit.history.metrics["loss"] * np.nan}
            return fit._replace(
                loss=fit.loss * np.nan, history=fit.history._replace(metrics=metrics)
            )

        method = SampledMethod(draws, self.rules, model, self.first_size)
        return as_fit(
            *_engine.drive(
                method, Run.at(first, samples * self.first_size), _RECORDS, self.watch, as_fit
            )
        )
