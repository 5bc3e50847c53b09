"""Turns the arguments `bounds` and `l1` into one number for each coordinate."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._arrays import Array
from sqnjax.core._layout import Layout
from sqnjax.core._types import PyTree
from sqnjax.steps._constraints import UNCONSTRAINED, Box, Constraints


def checked_constraints(bounds: Any, l1: PyTree, layout: Layout) -> Constraints:
    if bounds is None and l1 is None:
        return UNCONSTRAINED
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), such as (0, None), got {bounds!r}.")
    lower, upper = bounds or (None, None)
    lower = _spread("bounds[0]", lower, -np.inf, layout)
    upper = _spread("bounds[1]", upper, np.inf, layout)
    l1 = _spread("l1", l1, 0.0, layout)
    if _checks.is_traced(lower, upper, l1):
        # A start that is not finite makes the fit report failure.
        lower = jnp.where((lower <= upper) & (l1 >= 0), lower, jnp.nan)
        return Constraints(Box(lower, upper), l1)

    if (bad := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        at = bad.argmax()
        raise ValueError(
            f"The bounds of {layout.name(at)} are {lower[at]:g} and {upper[at]:g}. Pass "
            "bounds=(lower, upper) with lower ≤ upper and no NaN. None means no limit."
        )
    if (bad := ~(np.isfinite(l1) & (l1 >= 0))).any():
        raise ValueError(
            f"l1 is {l1[bad.argmax()]:g} for {layout.name(bad.argmax())}. Pass a strength that is "
            "finite and not negative."
        )
    return Constraints(Box(lower, upper), l1)


def _spread(name: str, prefix: PyTree, absent: float, layout: Layout) -> Array:
    xp = jnp if _checks.is_traced(prefix) else np

    def entries(given: Any, path: str, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        if given is not None and dtype.kind == "c":
            raise TypeError(f"{path} is complex, so {name} cannot apply to it. Pass None there.")
        if isinstance(given, list | tuple):
            given = [absent if each is None else each for each in given]
        try:
            with np.errstate(over="ignore"):
                return xp.broadcast_to(xp.asarray(absent if given is None else given, dtype), shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has {given!r} for {path}. Pass numbers that broadcast to shape {shape}."
            ) from None

    given = _for_each_leaf(name, _checks.readable_leaves(name, prefix), layout)
    leaves = list(map(entries, given, layout.paths, layout.shapes, layout.dtypes))
    for index, dtype in enumerate(layout.dtypes):
        if dtype.kind == "c":  # The real and the imaginary part are both free.
            leaves[index] = np.full(layout.shapes[index], complex(absent, absent))
    return layout.flatten(leaves, xp)


def _for_each_leaf(name: str, prefix: PyTree, layout: Layout) -> list[Any]:
    """Returns the prefix's value for each leaf of the parameters.

    A list of numbers stands for an array, unless the parameters have a list there too.
    """
    params = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
    structure: Any
    for is_leaf in _is_none, _is_none_or_numbers:
        leaves, structure = jax.tree.flatten(prefix, is_leaf=is_leaf)
        with contextlib.suppress(ValueError, TypeError):
            covered = zip(leaves, structure.flatten_up_to(params), strict=True)
            return [leaf for leaf, subtree in covered for _ in jax.tree.leaves(subtree)]
    raise ValueError(
        f"{name} has the structure {jax.tree.structure(prefix, is_leaf=_is_none)}, which does not "
        f"match params: {layout.structure}. Pass a number, or a pytree like params with None "
        "wherever it should not apply."
    )


def _is_none(node: Any) -> bool:
    return node is None


def _is_none_or_numbers(node: Any) -> bool:
    is_list = isinstance(node, list | tuple)
    return node is None or (is_list and all(each is None or np.isscalar(each) for each in node))
