"""Variance reduction for finite sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import when
from sqnjax.core._sealing import transformation
from sqnjax.core._snapshot import Snapshot
from sqnjax.core._types import Loss, PyTree
from sqnjax.data import _frames, _slicing, _validation
from sqnjax.data._integers import spans_of, without_overflow
from sqnjax.transforms import _diagnostics
from sqnjax.transforms._diagnostics import Diagnostics
from sqnjax.transforms._oracle import Oracle


class SvrgState(NamedTuple):
    """The state of `svrg`."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    snapshot: Snapshot
    diagnostics: Diagnostics


def svrg(loss: Loss, data: PyTree, *, snapshot_every: int) -> optax.GradientTransformationExtraArgs:
    """SVRG: replaces a batch's gradient by one whose noise vanishes at the solution.

        G ← G − ∇F(x̃, batch) + ∇f(x̃)

    The snapshot x̃ is renewed by a pass over all the data, in chunks. Put this first in a chain,
    before any optimizer. `update` needs `params` and `value_fn` or `gradient_fn`.

    Under your own `jit`, call `svrg` inside the jitted function with `data` as an argument, or JAX
    compiles the data in as a constant. So does `run`, if `svrg` is inside an `optax.chain`.

    Args:
        loss: `loss(params, batch)`, the mean over the batch.
        data: A pytree of arrays with one leading axis, from which the batches come.
        snapshot_every: The steps between snapshots. The first step takes one.

    Returns:
        An optax transformation.

    Examples:
        >>> data = jnp.arange(100.0)
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2) / 2
        >>> tx = optax.chain(sqnjax.svrg(loss, data, snapshot_every=20), sqnjax.sdlbfgs(0.5))
        >>> problem = sqnjax.problems.finite_sum(loss, 0.0, data)
        >>> runs = sqnjax.run(problem, tx, key=jax.random.key(0), max_steps=40)
        >>> print(f"{runs.params[0]:.3f}")
        49.500

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive Variance
        Reduction, 2013.
    """
    data = _slicing.own_copy(_validation.checked(data))
    period = _checks.period("snapshot_every", snapshot_every)
    # The spans are rounded outward, so that similar data needs no new compilation.
    spans = [each and (_outward(each[0], -1), _outward(each[1], 1)) for each in spans_of(data)]
    return transformation(_init, Partial(_update, loss, data, period, integer_spans=spans))


def _outward(end: int, side: int) -> int:
    """Returns `end` rounded away from zero to one less than a power of two, or else 0."""
    return side * (2 ** abs(end).bit_length() - 1) if end * side > 0 else 0


def _init(params: PyTree) -> SvrgState:
    _trees.require_inexact(params)
    snapshot = Snapshot(*(_trees.strongly_typed(_trees.zeros_like(params)) for _ in range(2)))
    return SvrgState(jnp.zeros((), jnp.int32), snapshot, _diagnostics.zero_diagnostics())


def _update(
    loss: Loss,
    data: PyTree,
    period: jax.Array,
    updates: PyTree,
    state: SvrgState,
    params: PyTree = None,
    *,
    integer_spans: Any = None,
    **extras: Any,
) -> tuple[PyTree, SvrgState]:
    oracle, updates = Oracle.of(updates, params, extras)
    params = oracle.params

    def gradient_on(chunk: PyTree) -> PyTree:
        on_chunk = {"gradient_fn": None, "value_fn": lambda x: _frames.call(loss, x, chunk)}
        return _trees.to_real(Oracle(params, oracle.extras | on_chunk).gradient(params))

    def renew(_: Snapshot) -> Snapshot:
        rows = without_overflow(gradient_on, data, spans=integer_spans)
        gradient = _trees.from_real(_slicing.mean_over_rows(gradient_on, rows), params)
        return Snapshot(_trees.strongly_typed(params), gradient)

    due = state.count % period == 0
    snapshot = when(due, renew, state.snapshot)
    diagnostics = _diagnostics.add(
        state.diagnostics,
        extra_gradients=1 + oracle.spent,
        other_sfo_calls=jnp.where(due, _slicing.count_rows(data), 0),
    )
    updates = snapshot.correct(updates, oracle.gradient(snapshot.params))
    return updates, SvrgState(optax.safe_increment(state.count), snapshot, diagnostics)
