"""Measurements on one batch: the change in the gradient along a probe, and a step's bend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _trees
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree
from sqnjax.transforms import _earlier_links
from sqnjax.transforms._oracle import Oracle

_LOSS_ULPS = 100  # A loss sums many terms, so a bend this small may be only its round-off.


class Batch(NamedTuple):
    """The loss on one batch, as the earlier links of a chain have changed it.

    They may have scaled it, as clipping does, and added weight decay.
    """

    oracle: Oracle
    gradient: PyTree  # This is the raw gradient, in its real form.
    scale: jax.Array | float
    decay: PyTree | None

    @classmethod
    def of(cls, oracle: Oracle, updates: PyTree, gradient: PyTree) -> "Batch":
        u, g, x = (_real(oracle, each) for each in (updates, gradient, oracle.params))
        if _earlier_links.are_absent(updates, gradient):
            return cls(oracle, g, 1.0, None)
        links = _earlier_links.read(u, g, x, _trees.coarsest_eps(updates), c_is_a_rate=False)
        decay = jax.tree.map(lambda each: abs(links.scale) * each, links.decay)
        rest = jax.tree.map(lambda u, decay, x: u - decay * x, u, decay, x)
        rest, own = (_earlier_links.without(links.frozen, each) for each in (rest, g))
        # P follows a shortened gradient, or a clip far below the gradient's size would stall a run.
        left = jnp.sqrt(quotient(_trees.dot(rest, rest), _trees.dot(own, own)))
        shorter = jax.tree.map(lambda x, y: (abs(x) <= abs(y)).all(), rest, own)
        is_clipped = jnp.stack(jax.tree.leaves(shorter)).all() & (left > 0)
        return cls(oracle, g, links.scale * jnp.where(is_clipped, left, 1), decay)

    def change_in_gradient(self, s: PyTree) -> PyTree:
        """Returns y = ∇F(x + s) − ∇F(x), with the types of s."""
        there = _real(self.oracle, self.oracle.gradient(self._moved(s)))
        y = _trees.scale(self.scale, _trees.subtract(there, self.gradient))
        if self.decay is not None:
            y = jax.tree.map(
                lambda y, decay, s: y + decay * s, y, self.decay, _real(self.oracle, s)
            )
        return _trees.from_real(y, s)

    def bend(self, step: PyTree) -> tuple[jax.Array, jax.Array]:
        """Returns F(x + step) − F(x) − stepᵀ∇F(x), and how much of that round-off could explain.

        Without `value_fn` it is stepᵀy / 2, which costs a gradient.
        """
        oracle = self.oracle
        if not oracle.has_value:
            y = _real(oracle, self.change_in_gradient(step))
            return _trees.dot(_real(oracle, step), y) / 2, jnp.zeros((), _trees.real_dtype(y))
        end = self._moved(step)
        s = _trees.subtract(_real(oracle, end), _real(oracle, oracle.params))
        known = oracle.extras.get("value")
        here = jnp.asarray(oracle.value(oracle.params) if known is None else known)
        eps = max(float(jnp.finfo(here.dtype).eps), _trees.coarsest_eps(end))
        here, there = (_real(oracle, each) for each in (here, oracle.value(end)))
        bend = self.scale * (there - here - _trees.dot(self.gradient, s))
        if self.decay is not None:
            bend += _trees.dot(s, jax.tree.map(jnp.multiply, self.decay, s)) / 2
        return bend, min(_LOSS_ULPS * eps, eps**0.5) * abs(self.scale * here)

    def _moved(self, s: PyTree) -> PyTree:
        x = self.oracle.params
        return _trees.from_real(
            jax.tree.map(jnp.add, *(_real(self.oracle, each) for each in (x, s))), x
        )


def _real(oracle: Oracle, tree: PyTree) -> PyTree:
    return _trees.to_real(tree, _trees.real_dtype(oracle.params))
