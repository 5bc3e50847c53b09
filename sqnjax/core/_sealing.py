"""Optimizers that hold arrays, such as SVRG's data, in a form that Flax NNX accepts.

NNX keeps an optimizer as a static attribute, and refuses one with arrays among its leaves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax


@dataclasses.dataclass(frozen=True, eq=False)
class _Sealed:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def transformation(
    init: Callable[..., Any], update: Callable[..., Any]
) -> optax.GradientTransformationExtraArgs:
    """A pytree of its numbers. If some are arrays, it is one only once it is `unsealed`."""
    if any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves((init, update))):
        init, update = _Sealed(init), _Sealed(update)
    return optax.GradientTransformationExtraArgs(init, update)


def unsealed(tree: Any) -> Any:
    return jax.tree.map(lambda x: unsealed(x.function) if isinstance(x, _Sealed) else x, tree)
