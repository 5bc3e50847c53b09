"""Sets the running statistics that a loss updates in an NNX module, such as BatchNorm's.

The fit cannot see them, so afterwards they are set to where endless calls would take them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _models
from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn
from sqnjax.fitting.objective._flat_loss import FlatLoss, Objective
from sqnjax.runtime import _programs, _unstable


def settled_state(objective: Objective, fitted: PyTree, *, several: bool) -> PyTree:
    """Returns the model's settled state, or `None` if the loss leaves it alone.

    With `several`, the parameters have a leading axis of starts.
    """
    loss = objective.loss
    if loss.function is None or not any(map(_is_float, jax.tree.leaves(loss.fixed.state))):
        return None
    batch, one = objective.large_batch(), loss.layout.unflatten(np.zeros(loss.layout.size))
    if not _programs.analyse(_is_updated, loss, one, batch):
        return None
    state, is_settled = _programs.call(_settle_each if several else _settle, loss, fitted, batch)
    if not _unstable.is_tracing() and not is_settled.all():
        warn(
            "The loss changes the model's state, and not as a running mean that it ignores. That "
            "state is returned as it came. Call the fitted model on your data to update it."
        )
    return state


def _is_float(leaf: jax.Array) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def _after_a_call(
    loss: FlatLoss, fitted: PyTree, batch: PyTree, state: PyTree
) -> tuple[PyTree, jax.Array]:
    """Returns the model's state and the loss after one call.

    Counters and keys stay as they were.
    """
    params = loss.fixed._replace(state=state).join(fitted)
    output = loss.called(params, batch)
    new = _models.split(params)[1].state
    state = jax.tree.map(lambda old, new: new if _is_float(old) else old, state, new)
    return state, output[0] if loss.has_aux else output


def _is_updated(loss: FlatLoss, fitted: PyTree, batch: PyTree) -> bool:
    old = jax.tree.leaves(loss.fixed.state)
    new = jax.tree.leaves(_after_a_call(loss, fitted, batch, loss.fixed.state)[0])
    return any(one is not other for one, other in zip(old, new, strict=True))


def _settle_each(loss: FlatLoss, stacked: PyTree, batch: PyTree) -> tuple[PyTree, jax.Array]:
    return lax.map(lambda fitted: _settle(loss, fitted, batch), stacked)


def _settle(loss: FlatLoss, fitted: PyTree, batch: PyTree) -> tuple[PyTree, jax.Array]:
    given = loss.fixed.state

    def with_floats(values: list[jax.Array]) -> PyTree:
        remaining = iter(values)
        return jax.tree.map(lambda leaf: next(remaining) if _is_float(leaf) else leaf, given)

    def call(values: list[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        state, value = _after_a_call(loss, fitted, batch, with_floats(values))
        pairs = zip(filter(_is_float, jax.tree.leaves(state)), values, strict=True)
        return [new.astype(old.dtype) for new, old in pairs], value

    # A running mean becomes m · old + (1 − m) · new, so two calls show its momentum m.
    old = list(filter(_is_float, jax.tree.leaves(given)))
    (new, value), (from_zero, _) = call(old), call(jax.tree.map(jnp.zeros_like, old))
    probes = jax.tree.map(lambda each: abs(each) / jnp.finfo(each.dtype).eps ** 0.5 + 1, from_zero)
    momenta = jax.tree.map(lambda a, b, probe: (a - b) / probe, call(probes)[0], from_zero, probes)
    limits = jax.tree.map(
        lambda a, b, c, m: jnp.where(a == b, a, c / (1 - m)), old, new, from_zero, momenta
    )
    again, later_value = call(limits)
    is_settled = jnp.isclose(later_value, value, atol=0)
    for limit, later in zip(limits, again, strict=True):
        is_settled &= jnp.allclose(later, limit, rtol=jnp.finfo(limit.dtype).eps ** 0.5)
    return with_floats(
        jax.tree.map(lambda a, b: jnp.where(is_settled, a, b), limits, old)
    ), is_settled
