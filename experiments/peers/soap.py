"""SOAP (Vyas et al., 2024): Adam in the eigenbases of Shampoo's two factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_TURN_EVERY = 10


class _Leaf(NamedTuple):
    momentum: jax.Array
    squares: jax.Array  # in the bases
    factors: tuple[jax.Array, ...]  # none for a vector
    bases: tuple[jax.Array, ...]


def scale_by_soap(
    b1: Any = 0.95, b2: Any = 0.95, eps: float = 1e-8
) -> optax.GradientTransformation:
    """For vectors and matrices. The first gradient only sets the bases."""

    def init(params: Any) -> Any:
        def start(x: jax.Array) -> _Leaf:
            blank = tuple(jnp.zeros((n, n)) for n in x.shape) if x.ndim == 2 else ()
            return _Leaf(jnp.zeros_like(x), jnp.zeros_like(x), blank, blank)

        return jnp.int32(0), [start(x) for x in jax.tree.leaves(params)]

    def step(count: jax.Array, leaf: _Leaf, g: jax.Array) -> tuple[jax.Array, _Leaf]:
        def rotated(x: jax.Array, bases: Any) -> jax.Array:
            return bases[0].T @ x @ bases[1] if bases else x

        momentum = jnp.where(count > 0, b1 * leaf.momentum + (1 - b1) * g, 0)
        squares = jnp.where(
            count > 0, b2 * leaf.squares + (1 - b2) * rotated(g, leaf.bases) ** 2, 0
        )
        steps = jnp.maximum(count, 1)
        adam = rotated(momentum, leaf.bases) / (jnp.sqrt(squares) + eps)
        update = rotated(adam, [q.T for q in leaf.bases]) * (1 - b2**steps) ** 0.5 / (1 - b1**steps)
        outer = (g @ g.T, g.T @ g) if leaf.factors else ()
        factors = tuple(b2 * f + (1 - b2) * new for f, new in zip(leaf.factors, outer, strict=True))
        return update, _Leaf(momentum, squares, factors, leaf.bases)

    def update(updates: Any, state: Any, params: Any = None) -> Any:
        (count, leaves), (gradients, structure) = state, jax.tree.flatten(updates)
        found = [step(count, *each) for each in zip(leaves, gradients, strict=True)]
        turns = [lambda all_, f=f: list(map(f, all_)) for f in (_kept, _turned, _diagonalized)]
        which = jnp.int32(count % _TURN_EVERY == 0) + (count == 0)
        leaves = jax.lax.switch(which, turns, [leaf for _, leaf in found])
        return structure.unflatten([each for each, _ in found]), (count + 1, leaves)

    return optax.GradientTransformation(init, update)


def _kept(leaf: _Leaf) -> _Leaf:
    return leaf


def _diagonalized(leaf: _Leaf) -> _Leaf:
    return leaf._replace(bases=tuple(jnp.linalg.eigh(f)[1][:, ::-1] for f in leaf.factors))


def _turned(leaf: _Leaf) -> _Leaf:
    """One step of the power method, with the directions sorted by their eigenvalues."""
    squares, bases = leaf.squares, []
    for axis, (factor, basis) in enumerate(zip(leaf.factors, leaf.bases, strict=True)):
        powered = factor @ basis
        order = jnp.argsort(-(basis * powered).sum(0))
        squares = jnp.take(squares, order, axis)
        bases.append(jnp.linalg.qr(powered[:, order])[0])
    return leaf._replace(squares=squares, bases=tuple(bases))
