"""PSGD with Newton-type preconditioners, from Li's "Preconditioned Stochastic Gradient Descent".

P = QᵀQ has a triangular Q, which minimizes E[hᵀPh + vᵀP⁻¹v] for normal probes v and h = Hv. A
small model gets one dense factor, and any other a Kronecker pair for each matrix and a diagonal for
each vector. The step size of Q is divided by a running bound on the curvature, as in Li's
"Stochastic Hessian Fittings with Lie Groups" (2024).

Its products h are exact. Each is counted as one gradient, although it costs about two.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from sqnjax.transforms import _diagnostics

_MOST_DENSE, _MOMENTUM, _BOUND_DECAY = 1024, 0.9, 0.9


class State(NamedTuple):
    count: jax.Array
    factors: list[list[jax.Array]]
    bounds: list[list[jax.Array]]
    momentum: Any
    diagnostics: Any


def _blocks(tree: Any) -> list[jax.Array]:
    flat = ravel_pytree(tree)[0]
    if flat.size <= _MOST_DENSE:
        return [flat[:, None]]
    return [x.reshape(-1, x.shape[-1] if x.ndim > 1 else 1) for x in jax.tree.leaves(tree)]


def _tree(blocks: list[jax.Array], like: Any) -> Any:
    return ravel_pytree(like)[1](jnp.concatenate([each.ravel() for each in blocks]))


def _on_each_side(operation: Any, factors: list[jax.Array], x: jax.Array) -> jax.Array:
    return operation(factors[1], operation(factors[0], x).T).T


def _times(q: jax.Array, x: jax.Array) -> jax.Array:
    return q[:, None] * x if q.ndim == 1 else q @ x


def _solved(q: jax.Array, x: jax.Array) -> jax.Array:
    return x / q[:, None] if q.ndim == 1 else solve_triangular(q, x, trans="T")


def _largest_eigenvalue(a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns about that of a aᵀ + b bᵀ, by a few steps of the power method."""
    both = jnp.hstack([a, b])
    vector = both[:, jnp.argmax((both**2).sum(0))]
    for _ in range(3):
        vector = both @ (vector / jnp.linalg.norm(vector) @ both)
    return jnp.linalg.norm(vector)


def _fitted(q: jax.Array, bound: jax.Array, a: jax.Array, b: jax.Array, pace: Any) -> Any:
    """Returns Q − μ triu(a aᵀ − b bᵀ) Q / L, and the new L."""
    if q.ndim == 1:
        aa, bb = (a**2).sum(1), (b**2).sum(1)
        size, change = (aa + bb).max(), (aa - bb) * q
    elif a.shape[1] == 1:
        size = jnp.sum(a**2 + b**2)
        change = sum(s * x * jax.lax.cumsum(x * q, reverse=True) for s, x in ((1, a), (-1, b)))
    else:
        size, change = _largest_eigenvalue(a, b), jnp.triu(a @ a.T - b @ b.T) @ q
    bound = jnp.maximum(_BOUND_DECAY * bound + (1 - _BOUND_DECAY) * size, size)
    return q - pace / bound * change, bound


def psgd(
    learning_rate: Any, pace: Any, period: Any, longest_step: Any
) -> optax.GradientTransformationExtraArgs:
    """Returns PSGD. It has a pair at each of 200 steps and then every `period`, and clips Pg."""

    def init(params: Any) -> State:
        is_dense = ravel_pytree(params)[0].size <= _MOST_DENSE
        factors = [
            [
                jnp.eye(n) if n > 1 and (is_dense or min(x.shape) > 1) else jnp.ones(n)
                for n in x.shape
            ]
            for x in _blocks(params)
        ]
        bounds = jax.tree.map(lambda _: jnp.zeros(()), factors)
        zeros = optax.tree.zeros_like(params)
        return State(jnp.int32(0), factors, bounds, zeros, _diagnostics.zero_diagnostics())

    def update(updates: Any, state: State, params: Any, *, value_fn: Any, **_: Any) -> Any:
        def with_pair() -> Any:
            v = optax.tree.random_like(jax.random.fold_in(jax.random.key(0), state.count), params)
            h = jax.jvp(jax.grad(value_fn), (params,), (v,))[1]
            # The first pair sets the scale, as in Li's code.
            scale = jnp.where(state.count == 0, optax.tree.norm(v) / optax.tree.norm(h), 1) ** 0.5
            found = []
            for (left, right), bounds, y, s in zip(
                state.factors, state.bounds, _blocks(h), _blocks(v), strict=True
            ):
                own = [scale * left, right]
                a, b = _on_each_side(_times, own, y), _on_each_side(_solved, own, s)
                sides = zip(own, bounds, (a, a.T), (b, b.T), strict=True)
                found.append([_fitted(*each, pace) for each in sides])
            new = [[[side[part] for side in block] for block in found] for part in (0, 1)]
            return optax.tree.where(jnp.isfinite(optax.tree.norm(h)), new, list(state[1:3]))

        is_due = (state.count < 200) | (state.count % period == 0)
        factors, bounds = jax.lax.cond(is_due, with_pair, lambda: list(state[1:3]))
        momentum = optax.tree.update_moment(updates, state.momentum, _MOMENTUM, 1)
        blocks = [
            _on_each_side(_times, [q.T for q in own], _on_each_side(_times, own, x))
            for own, x in zip(factors, _blocks(momentum), strict=True)
        ]
        direction = _tree(blocks, params)
        rate = learning_rate(state.count) * jnp.minimum(
            1, longest_step / optax.tree.norm(direction)
        )
        counts = _diagnostics.add(state.diagnostics, pairs=is_due, extra_gradients=is_due)
        return optax.tree.scale(-rate, direction), State(
            state.count + 1, factors, bounds, momentum, counts
        )

    return optax.GradientTransformationExtraArgs(init, update)
