"""SoftServe (Ko, Parshakova, Cai and Gower, 2026), at the defaults of its authors' release.

Each matrix has Kronecker factors of the inverse curvature, and each other leaf a diagonal. A pair
spans ten steps, and moves each factor to the solution X of X U X + X = V. Each leaf's step has unit
length in the factors' metric.

The authors replay the first batch of the ten. An optax optimizer has only the current one, so here
both ends see that, at the same cost of one gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sqnjax.transforms import _diagnostics

_MOMENTUM = 0.9


class State(NamedTuple):
    count: jax.Array
    factors: list[Any]
    momentum: Any
    anchor: Any
    diagnostics: Any


def _of_eigenvalues(function: Any, matrix: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * function(jnp.maximum(values, 1e-10)) @ vectors.T


def _riccati(u: jax.Array, v: jax.Array) -> jax.Array:
    root = _of_eigenvalues(jnp.sqrt, v)
    return root @ _of_eigenvalues(lambda x: 2 / (1 + jnp.sqrt(1 + 4 * x)), root @ u @ root) @ root


def _fitted(factor: Any, s: jax.Array, y: jax.Array, weight: Any) -> Any:
    if s.ndim != 2:
        v = factor + weight * s**2
        return 2 * v / (1 + jnp.sqrt(1 + 4 * weight * y**2 * v))
    (left, old), (rows, columns) = factor, s.shape
    right = _riccati(
        weight / rows * y.T @ left @ y, old + weight / rows * s.T @ jnp.linalg.solve(left, s)
    )
    shrinkage = jnp.trace(jnp.linalg.solve(right, old)) / columns
    pulled = shrinkage * left + weight / columns * s @ jnp.linalg.solve(right, s.T)
    left = _riccati(weight / columns * y @ right @ y.T, pulled)
    balance = jnp.sqrt(jnp.diag(right).mean() / jnp.diag(left).mean())
    return balance * left, right / balance


def softserve(
    learning_rate: Any, weight: Any, period: Any
) -> optax.GradientTransformationExtraArgs:
    """Returns SoftServe, whose λ is `weight` and whose K is `period`."""

    def init(params: Any) -> State:
        factors = [
            tuple(map(jnp.eye, x.shape)) if x.ndim == 2 else jnp.ones_like(x)
            for x in jax.tree.leaves(params)
        ]
        zeros = optax.tree.zeros_like(params)
        return State(jnp.int32(0), factors, zeros, params, _diagnostics.zero_diagnostics())

    def update(updates: Any, state: State, params: Any, *, value_fn: Any, **_: Any) -> Any:
        def with_pair() -> Any:
            s = optax.tree.sub(params, state.anchor)
            y = optax.tree.sub(updates, jax.grad(value_fn)(state.anchor))
            each = zip(state.factors, jax.tree.leaves(s), jax.tree.leaves(y), strict=True)
            new = [_fitted(*x, weight) for x in each]
            return optax.tree.where(jnp.isfinite(optax.tree.norm(new)), new, state.factors), params

        def step(factor: Any, m: jax.Array) -> jax.Array:
            direction = factor[0] @ m @ factor[1] if m.ndim == 2 else factor * m
            return (
                -learning_rate(state.count) * direction / jnp.sqrt(jnp.vdot(m, direction) + 1e-30)
            )

        is_due = (state.count > 0) & (state.count % period == 0)
        factors, anchor = jax.lax.cond(is_due, with_pair, lambda: (state.factors, state.anchor))
        momentum = optax.tree.update_moment(updates, state.momentum, _MOMENTUM, 1)
        leaves, structure = jax.tree.flatten(momentum)
        counts = _diagnostics.add(state.diagnostics, pairs=is_due, extra_gradients=is_due)
        steps = jax.tree.unflatten(structure, map(step, factors, leaves))
        return steps, State(state.count + 1, factors, momentum, anchor, counts)

    return optax.GradientTransformationExtraArgs(init, update)
