"""Measurements on one batch: the change in the gradient along a probe, and a step's bend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _trees
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree
from sqnjax.transforms import _earlier_links
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._oracle import VALUE_ULPS, Oracle


class Batch(NamedTuple):
    """The loss on one batch, as the earlier links of a chain have changed it.

    They may have scaled it, as clipping does, and added weight decay.
    """

    oracle: Oracle
    gradient: PyTree  # This is the raw gradient, in its real form.
    scale: jax.Array | float
    links: _earlier_links.EarlierLinks | None  # Here their decay is in the units of the updates.

    @classmethod
    def of(
        cls,
        oracle: Oracle,
        updates: PyTree,
        gradient: PyTree,
        findings: Findings,
        is_check_due: jax.Array | bool,
    ) -> tuple["Batch", Findings]:
        is_chained = not _earlier_links.are_absent(updates, gradient)
        oracle, findings = oracle.checked(findings, is_check_due, with_value=True)
        gradient = gradient if is_check_due is False else oracle.known_gradient()
        u, g, x = (_real(oracle, each) for each in (updates, gradient, oracle.params))
        if not is_chained:
            scale = 1.0 if is_check_due is False else _earlier_links.as_a_multiple(u, g).scale
            return cls(oracle, g, scale, None), findings
        links, findings = _earlier_links.read(u, g, x, _trees.coarsest_eps(updates), findings)
        decay = jax.tree.map(lambda each: abs(links.scale) * each, links.decay)
        rest = jax.tree.map(lambda u, decay, x: u - decay * x, u, decay, x)
        rest, own = (_earlier_links.without(links.frozen, each) for each in (rest, g))
        # P follows a shortened gradient, or a clip far below the gradient's size would stall a run.
        left = jnp.sqrt(quotient(_trees.dot(rest, rest), _trees.dot(own, own)))
        shorter = jax.tree.map(lambda x, y: (abs(x) <= abs(y)).all(), rest, own)
        is_clipped = jnp.stack(jax.tree.leaves(shorter)).all() & (left > 0)
        scale = links.scale * jnp.where(is_clipped, left, 1)
        return cls(oracle, g, scale, links._replace(decay=decay)), findings

    def change_in_gradient(self, s: PyTree) -> PyTree:
        """Returns y = ∇F(x + s) − ∇F(x), with the types of s."""
        there = _real(self.oracle, self.oracle.gradient(self._moved(s)))
        y = _trees.scale(self.scale, _trees.subtract(there, self.gradient))
        if self.links is not None:
            y = self.links.change_in_gradient(_real(self.oracle, s), y)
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
        # A `value` is checked along with `grad`, and so is not believed without it.
        known = None if oracle.known_gradient() is None else oracle.extras.get("value")
        here = jnp.asarray(oracle.value(oracle.params) if known is None else known)
        eps = max(float(jnp.finfo(here.dtype).eps), _trees.coarsest_eps(end))
        here, there = (_real(oracle, each) for each in (here, oracle.value(end)))
        bend = self.scale * (there - here - _trees.dot(self.gradient, s))
        if self.links is not None:
            bend += self.links.penalty(s)
        return bend, min(VALUE_ULPS * eps, eps**0.5) * abs(self.scale * here)

    def _moved(self, s: PyTree) -> PyTree:
        x = self.oracle.params
        return _trees.from_real(
            jax.tree.map(jnp.add, *(_real(self.oracle, each) for each in (x, s))), x
        )


def _real(oracle: Oracle, tree: PyTree) -> PyTree:
    return _trees.to_real(tree, _trees.real_dtype(oracle.params))
