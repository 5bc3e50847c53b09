"""Gauss-Newton for a training loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sqnjax.core import _trees
from sqnjax.core._layout import Layout
from sqnjax.core._sealing import transformation
from sqnjax.core._types import PyTree
from sqnjax.core._varying import varying_like
from sqnjax.curvature._jacobian import Residuals
from sqnjax.steps import _gauss_newton
from sqnjax.transforms import _diagnostics, _earlier_links
from sqnjax.transforms._diagnostics import Diagnostics
from sqnjax.transforms._oracle import Oracle


class GaussNewtonState(NamedTuple):
    """The state of `gauss_newton`."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    damping: jax.Array  # μ
    coupled: jax.Array  # This says whether the rows have proved to depend on each other.
    diagnostics: Diagnostics


def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton with geodesic acceleration, for a mean of squares. It has no learning rate.

    A step that does not lower the batch's loss is dropped, and raises the damping. It suits
    residuals that nearly vanish at the optimum; with other noise it follows each batch's optimum.
    It must be the last link of a chain, and holds still what earlier links freeze. It reads nothing
    else from the updates, so put any penalty among the residuals.

    `update(updates, state, params, **extras)` reads these extras and ignores the rest:

    - `residual_fn(params, ...)`: the residuals on this batch. Extras that it names are passed on.
      [`run`][sqnjax.run] passes it for a loss from [`mean_squares`][sqnjax.mean_squares].
    - `batch`: if `residual_fn` names it, the Jacobian takes one pass for each residual of a row. If
      not, it takes a pass over the whole batch for each parameter, which is far slower.

    Returns:
        An optax transformation.

    Examples:
        >>> residuals = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> tx, x = sqnjax.gauss_newton(), jnp.array([-1.2, 1.0])
        >>> state, gradient = tx.init(x), jax.grad(sqnjax.mean_squares(residuals))
        >>> update = jax.jit(lambda x, s: tx.update(gradient(x), s, x, residual_fn=residuals))
        >>> for _ in range(20):
        ...     updates, state = update(x, state)
        ...     x += updates
        >>> print(x.round(3))
        [1. 1.]
    """
    return transformation(_init, _update)


def _init(params: PyTree) -> GaussNewtonState:
    _trees.require_inexact(params)
    damping = _gauss_newton.Damping.first(jnp, _trees.real_dtype(params))
    state = GaussNewtonState(jnp.zeros((), jnp.int32), *damping, _diagnostics.zero_diagnostics())
    return varying_like(state, params)


def _update(
    updates: PyTree, state: GaussNewtonState, params: PyTree = None, **extras: Any
) -> tuple[PyTree, GaussNewtonState]:
    if params is None or not callable(extras.get("residual_fn")):
        raise ValueError(
            "gauss_newton needs params and residual_fn. Write tx.update(grads, state, params, "
            "residual_fn=residuals, batch=batch), or give run a loss from sqnjax.mean_squares."
        )
    oracle = Oracle.of_leaves(updates, params, extras | {"value_fn": extras["residual_fn"]})
    state = varying_like(state._replace(count=optax.safe_increment(state.count)), (params, updates))
    if not _trees.size(oracle.params):
        return updates, state
    layout = Layout.of(oracle.params)
    x, incoming = layout.flatten(oracle.params, jnp), _trees.to_real(updates)
    raw = _trees.to_real(oracle.known_gradient(), _trees.real_dtype(incoming))
    held = _earlier_links.frozen(incoming, raw, _trees.coarsest_eps(updates))
    held = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(held)])

    def on_batch(point: jax.Array, batch: PyTree) -> PyTree:
        return oracle.residuals(layout.unflatten(jnp.where(held, x, point)), batch)

    residuals, damping = Residuals(on_batch, oracle.own_batch()), _gauss_newton.Damping(*state[1:3])
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        step = _gauss_newton.step(residuals, x, damping)
    counts = _diagnostics.add(state.diagnostics, extra_gradients=step.passes)
    return layout.unflatten(step.x - x), GaussNewtonState(state.count, *step.damping, counts)
