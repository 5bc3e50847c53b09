"""Calls any optax transformation in the way that it needs, with the extras that it takes."""

import functools
import inspect
import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import contrib

from sqnjax.core._protocols import SearchReport, parts_of
from sqnjax.core._types import PyTree
from sqnjax.runs._gradient_count import with_count
from sqnjax.transforms._diagnostics import find_diagnostics


class WithSlowWeights(NamedTuple):
    """The state of an optimizer that has `optax.lookahead`. The parameters are the fast weights."""

    state: PyTree
    slow: PyTree


def require_optimizer(optimizer: Any, name: str = "optimizer") -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"{name} is a {type(optimizer).__name__}. Pass an optax transformation, such as "
            "sqnjax.sdbfgs(0.1), after the problem."
        )


def first_state(optimizer: Any, params: PyTree) -> PyTree:
    def is_of_interest(record: logging.LogRecord) -> bool:
        # Lookahead warns that it has no slow weights yet, but we supply them later.
        return "lookahead init" not in record.getMessage()

    (logger := logging.getLogger("absl")).addFilter(is_of_interest)
    try:
        state = optimizer.init(params)
    finally:
        logger.removeFilter(is_of_interest)
    return WithSlowWeights(state, params) if parts_of(state, optax.LookaheadState) else state


def next_state(
    optimizer: Any, state: PyTree, params: PyTree, extras: dict[str, Any], gradient: Any
) -> tuple[PyTree, PyTree, Any]:
    """Calls the optimizer. Returns its updates, its new state, and the gradients that this omits.

    Only sharpness-aware minimization, `optax.contrib.sam`, takes any through `gradient`.
    """
    if parts_of(state, SearchReport):  # A line search reports its own evaluations.
        return _next_state(optimizer, state, params, gradient, extras)
    update = functools.partial(_next_state, optimizer, state, params, gradient)
    (updates, state, calls), through_the_loss = with_count(update, extras)
    return updates, state, calls + through_the_loss


def _next_state(
    optimizer: Any, state: PyTree, params: PyTree, gradient: Any, extras: dict[str, Any]
) -> tuple[PyTree, PyTree, int]:
    calls, grad = 0, extras["grad"]

    def counted_gradient(point: PyTree, _: int) -> PyTree:
        nonlocal calls
        calls += 1
        return gradient(point)

    shapes = (jax.tree.map(jnp.shape, each) for each in (grad, params))
    if parts_of(state, contrib.DifferentiallyPrivateAggregateState) and next(shapes) == next(
        shapes
    ):
        raise ValueError(
            "dpsgd needs each example's gradient, and would take the weights for examples. Pass a "
            "sqnjax.Problem with gradient=jax.vmap(jax.grad(loss_of_one_example), (None, 0))."
        )
    # optax's line searches refuse extras that they do not know, so only Sophia and SAM get theirs.
    if parts_of(state, contrib.SophiaState) and "value_fn" in extras:
        extras = extras | {"obj_fn": extras["value_fn"]}
    if any(each.cache is None for each in parts_of(state, contrib.SAMState)):
        extras = extras | {"grad_fn": counted_gradient}
    if not isinstance(state, WithSlowWeights):
        updates, state = update_with_extras(optimizer, grad, state, params, **extras)
        return updates, state, calls
    try:
        both = optax.LookaheadParams(fast=params, slow=state.slow)
        updates, inner = update_with_extras(optimizer, grad, state.state, both, **extras)
        slow = optax.apply_updates(state.slow, updates.slow)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"optax.lookahead failed: {error} Put it around the whole chain, since other links "
            "cannot read its parameters. It passes on no extras, such as value_fn."
        ) from error
    return updates.fast, WithSlowWeights(inner, slow), calls


def update_with_extras(optimizer: Any, *arguments: Any, **extras: Any) -> Any:
    """Calls `optimizer.update` with the extras that it accepts. SAM takes only those it names."""
    # Under `optax.MultiSteps`, our optimizers would form a pair at each micro-step if they got
    # extras. Without extras, they raise an error that names the cure.
    accumulates = isinstance(optimizer, optax.MultiSteps) and not find_diagnostics(arguments[1])
    if not (accumulates or isinstance(optimizer, optax.GradientTransformationExtraArgs)):
        return optimizer.update(*arguments)
    named = inspect.signature(optimizer.update).parameters
    if not any(each.kind == each.VAR_KEYWORD for each in named.values()):
        extras = {name: extra for name, extra in extras.items() if name in named}
    try:
        return optimizer.update(*arguments, **extras)
    except TypeError as error:
        if not any(f"unexpected keyword argument '{name}'" in str(error) for name in extras):
            raise
        refusal = error
    try:  # A chain gives every link the same extras, so try again with only the one that SAM takes.
        return optimizer.update(*arguments, **{x: extras[x] for x in extras if x == "grad_fn"})
    except (TypeError, ValueError):
        raise TypeError(
            f"A part of the optimizer refuses the extras that another needs: {refusal}. Put "
            "optax.GradientTransformation(part.init, part.update) in its place."
        ) from refusal
