"""Derivatives through a fit, by the implicit function theorem. They never see the solver.

At a minimum the slope is zero along each free coordinate, and stays so as the inputs θ change. So
H dx = −∂θ∇f dθ on those. A coordinate on a bound moves with it, and one that L1 holds stays at 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core._checks import is_traced
from sqnjax.core._point import Point
from sqnjax.core._records import Status
from sqnjax.core._warnings import warn
from sqnjax.curvature._inverse import inverse_of
from sqnjax.fitting.engine import Ending, Fit, Starts, arithmetic
from sqnjax.fitting.inference._lifting import lifted, tracers_in, without_derivatives
from sqnjax.fitting.inference._loss_at_inputs import LossAtInputs
from sqnjax.fitting.objective import OnRows
from sqnjax.steps._constraints import Box, Constraints

_NOT_ISOLATED = Ending.COLLINEAR, Ending.ASYMPTOTE


class _Inputs(NamedTuple):
    """The inputs θ on which the minimum depends."""

    values: list[Any]  # These are all the values that the loss reads, the data among them.
    constraints: Constraints


class _Verdict(NamedTuple):
    converged: jax.Array
    isolated: jax.Array  # This says whether the minimum is isolated, as far as the fit could tell.


def with_derivatives(solve: Callable[[OnRows, Starts], Fit], whole: OnRows, starts: Starts) -> Fit:
    """Returns `solve(whole, starts)`, with params, loss and metrics that JAX can differentiate."""
    if not tracers_in((whole, starts)):
        return solve(whole, starts)
    fit, layout = without_derivatives(solve, lifted(whole), starts), whole.loss.layout
    batch = whole.large_batch()
    shape = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    loss, values = LossAtInputs.of(
        lambda x: whole.loss.value(x, batch).astype(x.dtype), shape, whole.eps
    )
    limits = (jnp.broadcast_to(x, shape.shape) for x in jax.tree.leaves(whole.constraints))
    lower, upper, l1 = (each.astype(layout.dtype) for each in limits)
    inputs = _Inputs(values, Constraints(Box(lower, upper), l1))
    ending = fit.history.metrics["ending"][..., -1]
    verdict = _Verdict(fit.status == Status.CONVERGED, ~jnp.isin(ending, np.array(_NOT_ISOLATED)))
    if not is_traced(fit):
        _warn_if_undefined(fit, np.asarray(ending))

    def attached(params: Any, value: jax.Array, verdict: _Verdict) -> Any:
        found = layout.flatten(params, jnp)
        x = _minimum(loss, found, verdict, inputs)
        metrics = {"aux": whole.loss.aux(x, batch)} if whole.loss.has_aux else {}
        return layout.unflatten(x), _least_loss(loss, value, found, verdict, inputs), metrics

    each = jax.vmap(attached) if fit.loss.ndim else attached
    params, value, metrics = each(fit.params, fit.loss, verdict)
    history = fit.history._replace(metrics=fit.history.metrics | metrics)
    return fit._replace(params=params, loss=value, history=history)


def _warn_if_undefined(fit: Fit, ending: np.ndarray) -> None:
    text = ""
    if (np.asarray(fit.status) != Status.CONVERGED).all():
        text = "The fit did not converge, so its derivatives are NaN."
    elif np.isin(ending, _NOT_ISOLATED).all():
        text = "The minimum is not isolated, so the derivatives of params are NaN. Add a penalty."
    if text:
        warn(text)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(loss: LossAtInputs, found: jax.Array, verdict: _Verdict, inputs: _Inputs) -> jax.Array:
    return found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least_loss(
    loss: LossAtInputs, value: jax.Array, found: jax.Array, verdict: _Verdict, inputs: _Inputs
) -> jax.Array:
    return value


@_minimum.defjvp
def _minimum_jvp(loss: LossAtInputs, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (found, verdict, inputs), change = primals, tangents[-1]
    x = _minimum(loss, *primals)  # Calling `_minimum` here lets JAX differentiate this rule too.
    with arithmetic():
        point, held, moved = _held(loss, found, inputs, change)
        slopes, hessian = loss.second_derivatives(point, x, inputs.values, moved, change.values)
        slopes = jnp.where(held, 0, slopes + change.constraints.l1 * jnp.sign(found))

        def product(at: jax.Array, values: list[Any], vector: jax.Array) -> jax.Array:
            return jnp.where(held, 0, hessian(at, values, jnp.where(held, 0, vector)))

        fixed = functools.partial(product, point.x, lax.stop_gradient(inputs.values))
        inverse, is_definite = inverse_of(fixed, point, held, loss.eps)
        free = lax.custom_linear_solve(
            functools.partial(product, x, inputs.values),
            -slopes,
            lambda _, b: inverse(b),
            symmetric=True,
        )
        return x, _nan_unless(verdict.converged & verdict.isolated & is_definite, moved + free)


@_least_loss.defjvp
def _least_loss_jvp(loss: LossAtInputs, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Returns the loss at the minimum, and its derivative as the inputs change.

    The loss has no slope along the free coordinates, so their change need not be solved for.
    """
    (_, found, verdict, inputs), change = primals, tangents[-1]
    x = _minimum(loss, found, verdict, inputs)
    with arithmetic():
        moved, signs = _held(loss, found, inputs, change)[2], jnp.sign(found)
        rise = loss.rise(x, inputs.values, moved, change.values)
        rise += signs @ (change.constraints.l1 * x + inputs.constraints.l1 * moved)
        return _least_loss(loss, *primals), _nan_unless(verdict.converged, rise)


def _held(
    loss: LossAtInputs, found: jax.Array, inputs: _Inputs, change: _Inputs
) -> tuple[Point, jax.Array, jax.Array]:
    """Returns (the point, which coordinates a bound or L1 holds, how their bounds move them)."""
    x, (values, constraints) = lax.stop_gradient((found, inputs))
    point = constraints.point(x, loss(x, values), loss.gradient(x, values))
    held, (lower, upper), moves = constraints.held(point), constraints.box, change.constraints.box
    slope = point.smooth + constraints.l1 * jnp.sign(x)
    is_at_kink = (x == 0) & (abs(point.smooth) < constraints.l1)
    at_lower, at_upper = (x == lower) & (slope > 0), (x == upper) & (slope < 0)
    moved = jnp.where(at_lower, moves.lower, jnp.where(at_upper, moves.upper, 0))
    return point, held, jnp.where(held & ~is_at_kink, moved, 0)


def _nan_unless(is_defined: jax.Array, tangent: jax.Array) -> jax.Array:
    """Returns the tangent, or NaN if it is not defined.

    In reverse mode a zero cotangent stays zero, so that an unused start spoils no other's
    derivative.
    """
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        lambda _, x: jnp.where(is_defined, x, jnp.nan),
        lambda _, x: jnp.where(is_defined | ~x.any(), x, jnp.nan),
    )
