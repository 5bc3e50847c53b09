"""`minimize`: checks the arguments and hands them to the compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from sqnjax import _checks, _data, _devices, _progress, _trees
from sqnjax._compile import call_compiled
from sqnjax._types import Loss, PyTree
from sqnjax.fitting._outer_loop import fit
from sqnjax.fitting._results import Fit
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._rules import Rules, choose_rules
from sqnjax.problems._finite_sum import is_initializer
from sqnjax.runs._results import Status


def minimize(
    loss: Loss,
    params: PyTree,
    data: PyTree,
    *,
    key: jax.Array,
    max_epochs: float = 100,
    tolerance: float | None = None,
    num_starts: int | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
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
    """Fits a model to data by variance-reduced stochastic L-BFGS, with nothing to tune.

    It never returns a point worse than its start. The arguments after `mesh` are seldom needed.

    Args:
        loss: `loss(params, batch)`: the mean over the batch, plus any penalty. It should be smooth,
            and free of randomness.
        params: The start, or a function `init(key) -> params`.
        data: A pytree of arrays with one leading axis.
        key: A JAX random key.
        max_epochs: The budget. An epoch is as many oracle calls as `data` has rows, and all work
            counts: steps, pairs and snapshots.
        tolerance: Stop once ‖∇f‖ is at most this. The default is close to round-off.
        num_starts: Fit this many starts in one batch. The result then has a leading axis.
        progress: Show a progress bar.
        mesh: The devices to share the rows among.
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
        >>> fit = sqnjax.minimize(loss, 0.0, jnp.arange(1000.0), key=jax.random.key(0))
        >>> print(f"{fit.params:.2f}", fit.message)
        499.50 Converged: the gradient is within the tolerance.
    """
    data, key = _data.checked(data), _checks.random_key(key)
    rules = choose_rules(
        _data.count_rows(data),
        max_epochs=max_epochs,
        tolerance=tolerance,
        batch_size=batch_size,
        snapshot_every=snapshot_every,
        pair_every=pair_every,
        pair_batch_size=pair_batch_size,
        memory_size=memory_size,
        learning_rate=learning_rate,
        max_learning_rate=max_learning_rate,
        increase_factor=increase_factor,
        decrease_factor=decrease_factor,
    )
    starts = None if num_starts is None else _checks.whole("num_starts", num_starts)
    params = params if is_initializer(params) else _trees.as_params(params)
    mesh = _devices.flat_mesh(mesh)
    if mesh and not 1 < mesh.size <= _data.count_rows(data):
        mesh = None

    with _progress.progress_bar("Fitting", progress) as ticket:
        rows = Rows.place(data, mesh)
        result = call_compiled(_fit_all, loss, params, rows, rules, key, starts, mesh, ticket)
        if not _checks.is_traced(result) and (result.status == Status.DIVERGED).any():
            culprit = "gradient" if jnp.isfinite(result.loss).all() else "loss"
            raise ValueError(
                f"The {culprit} is NaN or overflows at the start. Look for a log, root or norm of "
                "zero, or an exp of a large value, and start where loss and gradient are finite."
            )
    return result


def _fit_all(
    loss: Loss,
    params: PyTree,
    rows: Rows,
    rules: Rules,
    key: jax.Array,
    starts: int | None,
    mesh: Mesh | None,
    ticket: Any,
) -> Fit:
    def report(share: jax.Array) -> None:
        _progress.advance(ticket, share / rows.devices)

    def fit_one(rows: Rows, index: jax.Array | int) -> Fit:
        start_key, fit_key = jax.random.split(jax.random.fold_in(key, index))
        start = _trees.as_params(params(start_key)) if is_initializer(params) else params
        _check_start(loss, start, jax.tree.map(lambda leaf: leaf[:2], rows.own))
        with jax.default_matmul_precision("highest"):
            return fit(loss, start, rows, rules, fit_key, report)

    def on_device(own: PyTree) -> Fit:
        one = functools.partial(fit_one, rows._replace(own=own))
        return one(0) if starts is None else jax.vmap(one)(jnp.arange(starts))

    return _devices.on_each(mesh, on_device, result=_devices.SHARED)(rows.own)


def _check_start(loss: Loss, params: PyTree, batch: PyTree) -> None:
    if not _trees.size(params):
        raise ValueError("params has no entries to fit. Pass a pytree of float arrays.")
    value = jax.eval_shape(loss, params, batch)
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"loss must return one real number, but gave {value}. Take the mean over the batch."
        )
