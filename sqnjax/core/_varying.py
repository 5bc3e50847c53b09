"""Types under `shard_map`, where each array says along which axes of the mesh it may differ.

A loop's carry must keep its type, and a constant such as `jnp.zeros(3)` differs along none.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def varying_like(tree: T, like: Any) -> T:
    """`tree`, typed to vary wherever a leaf of `like` does. Outside `shard_map` nothing changes."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves(like)))
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _axes(x)), to="varying"), tree)


def while_loop(going: Callable[[T], Any], change: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`, in which all of the carry varies if any of it does."""
    first = varying_like(value, value)
    return lax.while_loop(going, lambda carry: varying_like(change(carry), carry), first)


def _axes(leaf: Any) -> frozenset:
    is_traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if is_traced else frozenset()
