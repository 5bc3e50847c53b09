"""SVRG's control variate."""

from typing import NamedTuple

import jax

from sqnjax.core._types import PyTree


class Snapshot(NamedTuple):
    params: PyTree
    gradient: PyTree  # on all the data

    def correct(self, gradient: PyTree, same_batch_here: PyTree) -> PyTree:
        """Takes out of a batch's gradient the error that the same batch has at the snapshot."""
        return jax.tree.map(
            lambda g, h, full: (g - h) + full, gradient, same_batch_here, self.gradient
        )
