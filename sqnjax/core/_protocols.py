"""The kinds of state that `run` looks for inside an optimizer's state."""

from typing import Any, Protocol, Self, runtime_checkable

import jax

from sqnjax.core._types import PyTree


@runtime_checkable
class Shrinkable(Protocol):
    """A fresh state that needs less memory if it is known to take few steps."""

    def for_at_most(self, steps: int) -> Self: ...


@runtime_checkable
class SearchReport(Protocol):
    """The record that optax's line searches keep of their last search."""

    num_linesearch_steps: Any


def parts_of(state: PyTree, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
