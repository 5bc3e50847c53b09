"""Rounds of steps, each judged by the full loss and then kept or rolled back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from sqnjax import _data, _trees
from sqnjax._control import max_over_lanes, when
from sqnjax._types import Loss, PyTree
from sqnjax.fitting._inner_loop import walk
from sqnjax.fitting._preconditioner import Preconditioner
from sqnjax.fitting._results import Fit
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._rules import Rules
from sqnjax.runs import _results
from sqnjax.runs._results import RUNNING, History, Status
from sqnjax.transforms._svrg import Snapshot

_ROUND_OFF = 16  # units in the last place of the loss
_FAILURES_AT_ROUND_OFF, _MOST_FAILURES = 3, 25


class _Search(NamedTuple):
    snapshot: Snapshot
    loss: jax.Array
    preconditioner: Preconditioner
    learning_rate: jax.Array
    failures: jax.Array  # in a row
    steps: jax.Array
    sfo_calls: jax.Array
    snapshots: jax.Array


def fit(
    loss: Loss,
    params: PyTree,
    rows: Rows,
    rules: Rules,
    key: jax.Array,
    report: Callable[[Any], None],
) -> Fit:
    """One fit, on the parameters as a flat real vector. `report` hears of progress."""
    x, unravel = ravel_pytree(_trees.to_real(params))
    eps = jnp.finfo(x.dtype).eps

    def as_params(x: jax.Array) -> PyTree:
        return _trees.from_real(unravel(x), params)

    def evaluate(x: jax.Array, batch: PyTree) -> tuple[jax.Array, jax.Array]:
        value, gradient = _data.value_and_gradient(loss, as_params(x), batch)
        return value.astype(x.dtype), ravel_pytree(_trees.to_real(gradient))[0]

    def evaluate_all(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rows.mean(lambda batch: evaluate(x, batch))

    first_loss, gradient = evaluate_all(x)
    tolerance = rules.tolerance
    if tolerance is None:
        tolerance = eps**0.75 * jnp.minimum(jnp.linalg.norm(gradient), 1)

    def one_round(search: _Search) -> _Search:
        snapshot, round_off = search.snapshot, _ROUND_OFF * eps * jnp.abs(search.loss)
        end = walk(
            evaluate,
            rows,
            rules,
            snapshot,
            search.preconditioner,
            key=jax.random.fold_in(key, search.steps),
            learning_rate=search.learning_rate,
            budget=rules.max_sfo_calls - rows.total - search.sfo_calls,
            round_off=round_off,
        )
        checked = ~end.blown_up
        value, gradient = when(
            checked, lambda _: evaluate_all(end.x), (jnp.full((), jnp.inf, x.dtype), end.gradient)
        )
        # Once the loss is too coarse to tell two points apart, the gradient still can.
        norm = jnp.linalg.norm(gradient)
        tied = value <= jnp.minimum(search.loss + round_off, first_loss)
        flatter = norm < jnp.linalg.norm(snapshot.gradient)
        better = ((value < search.loss) | (tied & flatter)) & jnp.isfinite(value + norm)
        # Kept or not, the round gives one more pair for free.
        preconditioner = end.preconditioner.absorb(
            end.x - snapshot.params, gradient - snapshot.gradient, end.pushed
        )
        return _Search(
            snapshot=_trees.where(better, Snapshot(end.x, gradient), snapshot),
            loss=jnp.where(better, value, search.loss),
            preconditioner=preconditioner.rescale(),
            learning_rate=rules.next_learning_rate(search.learning_rate, better),
            failures=jnp.where(better, 0, search.failures + 1),
            steps=search.steps + end.steps,
            sfo_calls=search.sfo_calls + end.sfo_calls + checked * rows.total,
            snapshots=search.snapshots + checked,
        )

    def status(search: _Search) -> jax.Array:
        gradient = search.snapshot.gradient
        gain = gradient @ search.preconditioner.apply(gradient)
        exhausted = (search.failures >= _FAILURES_AT_ROUND_OFF) & (
            gain <= _ROUND_OFF * eps * jnp.abs(search.loss)
        )
        outcomes = {
            Status.DIVERGED: ~jnp.isfinite(search.loss + gradient @ gradient),
            Status.CONVERGED: (jnp.linalg.norm(gradient) <= tolerance)
            | (exhausted & (rules.tolerance is None)),
            Status.STALLED: exhausted | (search.failures >= _MOST_FAILURES),
            Status.OUT_OF_BUDGET: search.sfo_calls + rows.total > rules.max_sfo_calls,
        }
        return jnp.select(
            list(outcomes.values()), list(map(jnp.int32, outcomes)), jnp.int32(RUNNING)
        )

    def record(search: _Search) -> History:
        norm = jnp.linalg.norm(search.snapshot.gradient)
        metrics = {
            "loss": search.loss,
            "gradient_norm": norm,
            "learning_rate": search.learning_rate,
        }
        return History(search.steps, search.sfo_calls, metrics)

    def advance(carry: tuple[_Search, History]) -> tuple[_Search, History]:
        search = one_round(carry[0])
        report(max_over_lanes(search.sfo_calls - carry[0].sfo_calls) / rules.max_sfo_calls)
        return search, _results.write_record(carry[1], search.snapshots, record(search))

    search = _Search(
        snapshot=Snapshot(x, gradient),
        loss=first_loss,
        preconditioner=Preconditioner.start(x, gradient, rules.memory_size),
        learning_rate=jnp.asarray(rules.learning_rate, x.dtype),
        failures=jnp.int32(0),
        steps=jnp.int32(0),
        sfo_calls=jnp.asarray(rows.total, int),
        snapshots=jnp.int32(0),
    )
    history = _results.blank_history(record(search), rules.max_sfo_calls // rows.total)
    search, history = lax.while_loop(
        lambda carry: status(carry[0]) == RUNNING, advance, (search, history)
    )
    return Fit(
        params=as_params(search.snapshot.params),
        loss=search.loss,
        gradient_norm=jnp.linalg.norm(search.snapshot.gradient),
        steps=search.steps,
        sfo_calls=search.sfo_calls,
        status=status(search),
        history=_results.repeat_last(history, search.snapshots),
    )
