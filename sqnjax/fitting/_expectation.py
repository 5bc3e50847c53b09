"""`minimize_expectation`, which checks its arguments, runs a method and reports the outcome."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.core._models import with_floats_held_if_needed
from sqnjax.core._types import PyTree
from sqnjax.fitting._results import announced, with_model
from sqnjax.fitting.engine import Fit, Limits, Starts, Watch, arithmetic, solve
from sqnjax.fitting.inference._lifting import refuse_derivatives
from sqnjax.fitting.methods.on_draws._planning import method_for
from sqnjax.fitting.objective import SMALLEST, FlatLoss
from sqnjax.runs._problem import as_problem
from sqnjax.runtime import _devices

_DEFAULT_CALLS = 10**7  # This is a thousand times the draws that set the default tolerance.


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
    save_seconds: float = 300.0,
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
        save_seconds: The time between those saves.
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
    problem, key, mesh = as_problem(problem), _checks.random_key(key), _devices.flat_mesh(mesh)
    budget = _DEFAULT_CALLS
    if max_sfo_calls is not None:
        budget = _checks.sfo_calls(max_sfo_calls, least=SMALLEST)
    if tolerance is not None:
        tolerance = _checks.positive("tolerance", tolerance, or_zero=True)
    if has_aux and problem.loss is None:
        raise ValueError("has_aux needs a problem with a loss, which returns (value, metrics).")
    limits = Limits(np.int64(budget), tolerance, is_default=max_sfo_calls is None)
    watching = progress, callback, max_seconds, checkpoint, save_seconds, mesh

    def fit(init: Callable[[jax.Array], PyTree]) -> Fit:
        starts, layout, fixed = Starts.of(init, key, num_starts, drawn=True)
        blank = FlatLoss.checked(None, layout, fixed, bounds, l1, has_aux)
        with arithmetic(mesh), Watch.started(*watching) as watch:
            method = method_for(problem, blank, key, limits, watch)
            refuse_derivatives("minimize_expectation", method.objective)
            return with_model(announced(solve(method, starts, watch)), method.objective)

    return with_floats_held_if_needed(fit, problem.init)
