"""SOAP: Adam in the eigenbases of Shampoo's two factors.

From Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam, 2024. It is a peer of our own
optimizers, and is here because optax has none.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sqnjax.core._types import PyTree, ScalarOrSchedule

_STEPS_BETWEEN_BASES = 10  # This is the authors' default.
_LONGEST_SIDE = 1024  # As in `kadamw`, a longer side, such as a vocabulary, gets no factor.
_EPS = 1e-8


class _SoapLeaf(NamedTuple):
    """The state of one leaf, which is read as a matrix whose columns are its last axis."""

    momentum: jax.Array
    squares: jax.Array  # This is Adam's second moment, in the bases.
    factors: dict[int, jax.Array]  # For each axis, the running mean of GGᵀ or of GᵀG.
    bases: dict[int, jax.Array]  # For each axis, the factor's eigenvectors as last estimated.


class SoapState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    leaves: list[_SoapLeaf]


def soap(
    learning_rate: ScalarOrSchedule, b1: float = 0.95, b2: float = 0.95, weight_decay: float = 0.0
) -> optax.GradientTransformation:
    """Returns SOAP with decoupled weight decay. Its first gradient only sets the bases."""

    def init(params: PyTree) -> SoapState:
        return SoapState(jnp.zeros((), jnp.int32), list(map(_start, jax.tree.leaves(params))))

    def update(updates: PyTree, state: SoapState, params: Any = None) -> tuple[PyTree, SoapState]:
        gradients, structure = jax.tree.flatten(updates)
        found = [_step(b1, b2, state.count, *x) for x in zip(state.leaves, gradients, strict=True)]
        is_due = state.count % _STEPS_BETWEEN_BASES == 0
        leaves = jax.lax.switch(
            jnp.select([state.count == 0, is_due], [0, 1], 2),
            [
                lambda x: list(map(_with_first_bases, x)),
                lambda x: list(map(_with_new_bases, x)),
                list,
            ],
            [leaf for _, leaf in found],
        )
        directions = jax.tree.unflatten(structure, [direction for direction, _ in found])
        return directions, SoapState(optax.safe_increment(state.count), leaves)

    return optax.chain(
        optax.GradientTransformation(init, update),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(learning_rate),
    )


def _start(leaf: jax.Array) -> _SoapLeaf:
    shape = (math.prod(leaf.shape[:-1]), leaf.shape[-1]) if leaf.ndim > 1 else (leaf.size, 1)
    sides = enumerate(shape if leaf.ndim > 1 else ())  # A vector gets Adam's step.
    blank = {axis: jnp.zeros((n, n), leaf.dtype) for axis, n in sides if n <= _LONGEST_SIDE}
    return _SoapLeaf(jnp.zeros(shape, leaf.dtype), jnp.zeros(shape, leaf.dtype), blank, blank)


def _step(
    b1: Any, b2: Any, count: jax.Array, leaf: _SoapLeaf, gradient: Any
) -> tuple[Any, _SoapLeaf]:
    g, steps = gradient.reshape(leaf.momentum.shape), jnp.maximum(count, 1).astype(gradient.dtype)
    momentum = jnp.where(count > 0, b1 * leaf.momentum + (1 - b1) * g, 0)
    squares = jnp.where(count > 0, b2 * leaf.squares + (1 - b2) * _rotated(g, leaf.bases) ** 2, 0)
    adam = _rotated(momentum, leaf.bases) / (jnp.sqrt(squares) + _EPS)
    direction = _rotated(adam, {axis: basis.T for axis, basis in leaf.bases.items()})
    direction *= jnp.sqrt(1 - b2**steps) / (1 - b1**steps)
    factors = {
        axis: b2 * old + (1 - b2) * (g.T @ g if axis else g @ g.T)
        for axis, old in leaf.factors.items()
    }
    return direction.reshape(gradient.shape), _SoapLeaf(momentum, squares, factors, leaf.bases)


def _rotated(matrix: jax.Array, bases: dict[int, jax.Array]) -> jax.Array:
    for axis, basis in bases.items():
        matrix = matrix @ basis if axis else basis.T @ matrix
    return matrix


def _with_first_bases(leaf: _SoapLeaf) -> _SoapLeaf:
    bases = {axis: jnp.linalg.eigh(each)[1][:, ::-1] for axis, each in leaf.factors.items()}
    return leaf._replace(bases=bases)


def _with_new_bases(leaf: _SoapLeaf) -> _SoapLeaf:
    """Takes one step of the power method, with the directions sorted by their eigenvalues."""
    squares, bases = leaf.squares, {}
    for axis, basis in leaf.bases.items():
        powered = leaf.factors[axis] @ basis
        order = jnp.argsort(-(basis * powered).sum(axis=0))
        squares = jnp.take(squares, order, axis)
        bases[axis] = jnp.linalg.qr(powered[:, order])[0]
    return leaf._replace(squares=squares, bases=bases)
