"""`minimize`, which checks its arguments, runs a method and reports the outcome."""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from sqnjax.core import _checks
from sqnjax.core._models import is_initializer, with_floats_held_if_needed
from sqnjax.core._types import PyTree
from sqnjax.fitting._results import (
    announced,
    checked_weighting,
    require_finite_derivatives,
    with_model,
)
from sqnjax.fitting.engine import Fit, Starts, Watch, arithmetic
from sqnjax.fitting.inference._implicit import with_derivatives
from sqnjax.fitting.methods.on_data._planning import fit_on_data
from sqnjax.fitting.objective import FlatLoss, OnRows, mesh_for, on_all_rows
from sqnjax.steps._round_settings import Rounds


def minimize(
    loss: Callable[..., Any],
    params: PyTree,
    data: PyTree = None,
    *,
    key: jax.Array | None = None,
    max_epochs: float | None = None,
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
    frequency_weights: Any = None,
    batch_size: int | None = None,
    snapshot_every: int | None = None,
    pair_every: int = 5,
    pair_batch_size: int | None = None,
    memory_size: int = 50,
    learning_rate: float = 0.03,
    max_learning_rate: float = 1.0,
    increase_factor: float = 1.3,
    decrease_factor: float = 0.4,
) -> Fit:
    """Minimizes `loss(params, data)`, with nothing to tune.

    Up to 1,000 parameters it uses dense curvature, started from the Hessian of a sample. Beyond
    that, or when `max_epochs` is too small to pay for Hessians, it uses L-BFGS: on all the rows
    where that is cheap, and otherwise variance-reduced. The arguments from `batch_size` on are the
    settings of that last method, and changing one selects it.

    It never returns a point worse than its start. It warns if it stalls, or reaches a limit that
    you did not set. Ctrl-C makes it return the best point so far. JAX can
    [differentiate](derivatives.md) the result's `params` and `loss`.

    Args:
        loss: `loss(params, data)`, or `loss(params)` if there is no data. It must be free of
            randomness. A smooth mean over the rows, plus any penalty, is the fastest to fit.
        params: The start: a pytree, an Equinox or NNX module, or a function `init(key) -> params`.
        data: A pytree with one leading axis, of arrays, data frames, sparse matrices or arrays on
            disk.
        key: A JAX random key, for `init` and for batches. The default is a fixed one.
        max_epochs: A cap on all work. An epoch is as many oracle calls as `data` has rows, and k
            Hessian-vector products on a batch count as k + 1 gradients. The default is 20,000;
            2,000 where the steps use batches; and up to 200,000 where they are cheap.
        tolerance: Stop once ‖∇f‖ is at most this. By default it stops once a Newton step would
            gain nothing that the dtype can resolve.
        num_starts: Fit this many starts in one batch. The result then has a leading axis.
        progress: Show a progress bar.
        mesh: The devices to share the rows among.
        callback: Gets the `Fit` so far after each step or round, and stops the fit by returning
            true. Several starts then run one after another.
        max_seconds: Start no step after this long. Compilation counts.
        checkpoint: A folder in which the fit is saved, now and then and when it stops, also by
            SIGTERM. If one is there already, it carries on from that, and `max_epochs` counts its
            work too.
        save_seconds: The time between those saves.
        bounds: `(lower, upper)`. Each is a number, `None` for no limit, or a pytree prefix of
            `params` with such leaves or arrays that broadcast. A start outside is moved in.
        l1: Adds Σ strength · |x| to the loss. It takes the same forms as a bound.
        has_aux: The loss returns `(value, metrics)`, and `fit.aux` has the metrics at the result.
        frequency_weights: How often each row occurs: an array, a series or the name of a column.
            The loss must be a mean over rows.
        batch_size: The rows in a step. The default is 2√rows, and at least 32.
        snapshot_every: The steps between passes over all the data. The default covers 70% of the
            rows, and is at most 140.
        pair_every: The steps that a secant pair spans.
        pair_batch_size: The rows that measure a pair. The default is twice `batch_size`.
        memory_size: How many pairs to keep.
        learning_rate: The first step size.
        max_learning_rate: The step size grows no further than this.
        increase_factor: Multiplies the step size when the full loss has fallen.
        decrease_factor: Multiplies it when the loss has risen and the steps are rolled back.

    Returns:
        The [`Fit`][sqnjax.Fit].

    Examples:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> fit = sqnjax.minimize(loss, 0.0, jnp.arange(1000.0))
        >>> print(f"{fit.params:.2f}", fit.message)
        499.50 Converged: a Newton step would gain nothing.
    """
    sizes = batch_size, snapshot_every, pair_every, pair_batch_size, memory_size
    rates = learning_rate, max_learning_rate, increase_factor, decrease_factor
    rounds, mesh = Rounds(*sizes, *rates).checked(), mesh_for(data, mesh)
    if tolerance is not None:
        tolerance = _checks.positive("tolerance", tolerance, or_zero=True)

    def solve(whole: OnRows, starts: Starts) -> Fit:
        with Watch.started(
            progress, callback, max_seconds, checkpoint, save_seconds, mesh
        ) as watch:
            fit = fit_on_data(whole, starts, rounds, max_epochs, tolerance, watch)
            require_finite_derivatives(fit, whole)
            return announced(fit if frequency_weights is None else checked_weighting(fit, whole))

    def fit(params: PyTree) -> Fit:
        starts, layout, fixed = Starts.of(params, key, num_starts, drawn=is_initializer(params))
        flat = FlatLoss.checked(loss, layout, fixed, bounds, l1, has_aux)
        with arithmetic(mesh):
            whole = on_all_rows(flat, data, mesh, frequency_weights)
            return with_model(with_derivatives(solve, whole, starts), whole)

    return with_floats_held_if_needed(fit, params)
