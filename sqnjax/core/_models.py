"""Parameters as users pass them."""

import jax

from sqnjax.core._types import PyTree


def is_initializer(params: PyTree) -> bool:
    """Tells a function from a model that is both callable and a pytree, as Equinox's are."""
    return callable(params) and jax.tree_util.all_leaves([params])
