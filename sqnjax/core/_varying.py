"""Types under `shard_map`, where each array says along which axes of the mesh it may differ.

A loop's carry must keep its type, and a constant such as `jnp.zeros(3)` differs along none.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def varying_like(tree: T, like: Any) -> T:
    """Returns `tree`, typed to vary wherever `like` does. Outside `shard_map` it is unchanged."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves(like)))
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _axes(x)), to="varying"), tree)


def while_loop(going: Callable[[T], Any], change: Callable[[T], T], value: T) -> T:
    """Runs `lax.while_loop`, with all of the carry typed to vary if any of it does."""
    first = varying_like(value, value)
    return lax.while_loop(going, lambda carry: varying_like(change(carry), carry), first)


def _axes(leaf: Any) -> frozenset:
    is_traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if is_traced else frozenset()
