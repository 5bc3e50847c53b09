"""SVRG's control variate."""

from typing import NamedTuple

import jax

from sqnjax.core._types import PyTree


class Snapshot(NamedTuple):
    params: PyTree
    gradient: PyTree  # The gradient on all the data.

    def correct(self, gradient: PyTree, same_batch_here: PyTree) -> PyTree:
        """Returns g(x) − g(snapshot) + ∇f(snapshot), where both g are on the same batch."""
        return jax.tree.map(
            lambda g, h, full: (g - h) + full, gradient, same_batch_here, self.gradient
        )
