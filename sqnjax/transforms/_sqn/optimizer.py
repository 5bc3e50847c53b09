"""`sqn`, and one of its steps from top to bottom."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _sharding, _trees
from sqnjax.core._control import when
from sqnjax.core._sealing import transformation
from sqnjax.core._types import PyTree, ScalarOrSchedule
from sqnjax.core._varying import varying_like
from sqnjax.transforms import _diagnostics, _earlier_links
from sqnjax.transforms._oracle import Oracle
from sqnjax.transforms._projections import Metric
from sqnjax.transforms._schedules import value_at
from sqnjax.transforms._sqn.batch import Batch
from sqnjax.transforms._sqn.constants import Constants
from sqnjax.transforms._sqn.layout import Layout
from sqnjax.transforms._sqn.probing import is_pair_due, with_pair
from sqnjax.transforms._sqn.state import SqnState, first_state
from sqnjax.transforms._sqn.step import Inputs, Step, next_step


def sqn(
    learning_rate: ScalarOrSchedule, weight_decay: ScalarOrSchedule = 0.0, mask: Any = None
) -> optax.GradientTransformationExtraArgs:
    """A stochastic quasi-Newton optimizer for noisy, ill-conditioned losses of any size.

        x ← x − α × (the running mean of P g)

    It is Algorithm 2.1, with an inverse curvature P that is fitted to same-batch pairs along random
    probes. It chooses dense, Kronecker or diagonal factors from the parameters' shapes, and warms
    up by itself. [Its page](sqn.md) has the rule, its safeguards and its results.

    `update` needs `params` and `value_fn`, and reads its extras as
    [`quasi_newton`][sqnjax.quasi_newton] does. `grad` and `value` only save work. It must be the
    link of a chain that takes the step.

    Args:
        learning_rate: α, a number or a schedule. It has no units: 1 is Newton's step. Start with
            `optax.linear_schedule(1.0, 0.0, steps)`, and try a peak of 0.03 to 2.
        weight_decay: As in AdamW, it is multiplied by the learning rate. That is near 1 here, so
            useful values are small: 1e-4 to 0.03.
        mask: Which leaves decay: a tree of booleans, or a function that makes one from `params`.

    Returns:
        An optax transformation. [`diagnostics`][sqnjax.diagnostics] reads its counts.

    Examples:
        >>> inputs = jax.random.normal(jax.random.key(0), (64, 3)) * jnp.array([0.01, 1, 100])
        >>> loss = lambda w: jnp.mean((inputs @ (w - 1)) ** 2)
        >>> tx, w = sqnjax.sqn(optax.linear_schedule(1.0, 0.0, 200)), jnp.zeros(3)
        >>> state, update = tx.init(w), jax.jit(tx.update, static_argnames="value_fn")
        >>> for _ in range(200):
        ...     updates, state = update(jax.grad(loss)(w), state, w, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(2))
        [1. 1. 1.]

    References:
        Li, Preconditioned Stochastic Gradient Descent, 2018.
    """
    return with_constants(Constants(), learning_rate, weight_decay, mask)


def with_constants(
    given: Constants,
    learning_rate: ScalarOrSchedule,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns `sqn` with any constants, as its ablations need."""
    rates = _checks.rate("learning_rate", learning_rate), _checks.rate("weight_decay", weight_decay)
    return transformation(Partial(first_state), Partial(_update, given, *rates, _checks.mask(mask)))


def _update(
    given: Constants,
    learning_rate: ScalarOrSchedule,
    weight_decay: ScalarOrSchedule,
    mask: Any,
    updates: PyTree,
    state: SqnState,
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, SqnState]:
    oracle, updates = Oracle.of(updates, params, extras)
    state, count = varying_like(state, (oracle.params, updates)), state.count
    if not _trees.size(updates):
        return updates, state._replace(count=optax.safe_increment(count))
    layout = Layout(updates)
    if layout.shapes != jax.tree.map(jnp.shape, state.momentum):
        raise ValueError(
            "The state is of other shapes than the gradient. Call init on the parameters that have "
            "gradients."
        )
    given = jax.tree.map(lambda number: jnp.asarray(number, layout.dtype), given)
    is_due = is_pair_due(layout, given, state)
    gradient, evaluated = _raw_gradient(layout, oracle, updates, state, is_due)

    # First the step, with a P that this batch has not touched. That is the paper's AS.4.
    inputs = Inputs(
        updates,
        None if _earlier_links.are_absent(updates, gradient) else gradient,
        oracle.params,
        _decay(value_at(weight_decay, count), mask, oracle.params),
        jnp.asarray(value_at(learning_rate, count), layout.dtype),
    )
    like = Step(updates, None), state
    step, state = _sharding.placed_by_compiler(
        functools.partial(next_step, layout), given, inputs, state, like=like
    )

    is_check_due = oracle.is_check_due(state.findings, state.diagnostics.pairs)

    # Then, at some steps, a check of that step and a pair for the next ones.
    def measured(carry: tuple[PyTree, SqnState]) -> tuple[PyTree, SqnState]:
        batch, findings = Batch.of(oracle, updates, gradient, carry[1].findings, is_check_due)
        known = carry[1]._replace(findings=findings)
        shorter, braked = _braked(layout, given, batch, step._replace(updates=carry[0]), known)
        return shorter, with_pair(layout, given, batch, braked)

    taken, learned = when(is_due, measured, (step.updates, state))
    # Counts stay outside the branch, so that `run` can add them up without evaluating anything.
    counts = state.diagnostics._replace(skipped_pairs=learned.diagnostics.skipped_pairs)
    for_pair = jnp.int32(is_check_due) + (1 if oracle.has_value else 2)
    spent = oracle.spent + evaluated + jnp.where(is_due, for_pair, 0)
    return taken, learned._replace(
        count=optax.safe_increment(count),
        last_pair=jnp.where(is_due, count, state.last_pair),
        diagnostics=_diagnostics.add(counts, pairs=is_due, extra_gradients=spent),
    )


def _raw_gradient(
    layout: Layout, oracle: Oracle, updates: PyTree, state: SqnState, is_due: jax.Array
) -> tuple[PyTree, Any]:
    """Returns the loss's own gradient, and how many were evaluated to get it.

    If the caller gave none, the updates stand in for it, unless a pair needs it or a leaf's updates
    have vanished, which may mean that the leaf is frozen.
    """
    if (known := oracle.known_gradient()) is not None:
        return known, 0
    is_needed = is_due
    if len(jax.tree.leaves(updates)) > 1:
        free = {name: (~held).astype(layout.dtype) for name, held in state.held.items()}
        free = _sharding.placed_by_compiler(layout.unstack, free, updates, like=updates)
        in_doubt = jax.tree.map(lambda u, is_free: ~u.any() & is_free.any(), updates, free)
        is_needed |= jnp.stack(jax.tree.leaves(in_doubt)).any()

    def evaluated(like: PyTree) -> PyTree:
        return jax.tree.map(lambda x, y: x.astype(y.dtype), oracle.gradient(oracle.params), like)

    return when(is_needed, evaluated, _trees.strongly_typed(updates)), is_needed.astype(jnp.int32)


def _braked(
    layout: Layout, given: Constants, batch: Batch, step: Step, state: SqnState
) -> tuple[PyTree, SqnState]:
    """Returns the step and the state, both held back if the loss bends too much along the step.

    That leaves out the leaves that a projection holds back, whose steps may leave the domain.
    """
    is_free = state.watch.metrics == Metric.ANY

    def scaled(shares: jax.Array) -> PyTree:
        leaves, structure = jax.tree.flatten(step.updates)
        real = _trees.to_real(leaves, layout.dtype)
        for index, share in zip(layout.stacking.members, jnp.unstack(shares), strict=True):
            real[index] *= share
        return jax.tree.unflatten(structure, _trees.from_real(real, leaves))

    bend, round_off = batch.bend(scaled(is_free.astype(layout.dtype)))
    if batch.links is not None:
        bend = jnp.where(batch.links.opposes, abs(bend), bend)
    most = given.most_bend * step.gain + round_off
    share = jnp.where(bend <= most, 1, jnp.where(jnp.isfinite(bend), most / bend, 0))
    shares = jnp.where(is_free, share, 1)
    return scaled(shares), state._replace(
        momentum=_trees.scale(share, state.momentum),
        watch=state.watch._replace(step=shares[:, None] * state.watch.step),
        rate=state.rate.braked(given, share),
    )


def _decay(weight_decay: Any, mask: Any, params: PyTree) -> PyTree | None:
    if isinstance(weight_decay, float) and weight_decay == 0:
        return None
    decays = True if mask is None else mask(params) if callable(mask) else mask
    return jax.tree.map(
        lambda on, part: _trees.scale(jnp.where(on, weight_decay, 0), part), decays, params
    )
