"""Optimizers that hold arrays, such as SVRG's data, in a form that Flax NNX accepts.

NNX keeps an optimizer as a static attribute, and refuses one with arrays among its leaves.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
import optax
from jax.tree_util import Partial


@dataclasses.dataclass(frozen=True, eq=False)
class Sealed:
    """A function as one leaf, so that nothing traces or inspects its numbers."""

    function: Callable[..., Any]
    # Two sealed functions with equal contents may share a compiled program.
    contents: Hashable = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


_Sealed = Sealed  # Optimizers that were pickled by 0.2.0 use this name.


def transformation(
    init: Callable[..., Any], update: Callable[..., Any]
) -> optax.GradientTransformationExtraArgs:
    """Returns an optax transformation that is a pytree of its settings.

    If some settings are arrays, it is sealed, and `unsealed` gives the pytree back.
    """
    if any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves((init, update))):
        init, update = Sealed(init), Sealed(update)
    return optax.GradientTransformationExtraArgs(init, update)


def chain(*links: Any) -> optax.GradientTransformationExtraArgs:
    """Returns `optax.chain` of the links, as a pytree of their settings.

    Each link is a transformation of ours, or a plain tuple `(factory, *arguments)`.
    """
    first, rest = links[0], links[1:]
    return transformation(*(Partial(_chained, name, first, rest) for name in ("init", "update")))


def _chained(name: str, first: Any, links: Any, /, *arguments: Any, **extras: Any) -> Any:
    rest = (each if hasattr(each, "update") else each[0](*each[1:]) for each in links)
    return getattr(optax.chain(first, *rest), name)(*arguments, **extras)


def unsealed(tree: Any) -> Any:
    return jax.tree.map(lambda x: unsealed(x.function) if isinstance(x, Sealed) else x, tree)
