"""Which axes of each leaf are a matrix's rows, which are its columns, and which stack matrices.

The answer for a leaf is a string with one letter for each axis: "r", "c" or "s". Any answer gives
a valid preconditioner, so where shapes leave doubt, the guess is a stack: it mixes no two layers.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._types import PyTree

Shape = tuple[int, ...]

# No convolution over images has a wider window. A vision transformer's patches are this wide.
_WIDEST_WINDOW = 16
# In a 1-D convolution, only its narrowness tells the window from a side of a matrix.
_WIDEST_LINE_WINDOW = 7
_MOST_LAYERS = 128  # A longer leading axis is taken for a width, rather than a stack of layers.


class _PathAndShape(NamedTuple):
    path: tuple[Any, ...]
    shape: Shape


def axes_of(params: PyTree, given: Any = None) -> list[str]:
    """Returns the letters of each leaf. `given` is a prefix of `params`, or a function for one."""
    leaves = [_PathAndShape(path, jnp.shape(x)) for path, x in jax.tree.leaves_with_path(params)]
    guesses = _guess(leaves, 0, {leaf.shape for leaf in leaves})
    told = _told(params, given)
    for leaf, axes in zip(leaves, told, strict=True):
        if axes is not None and not _describes(axes, leaf.shape):
            raise ValueError(
                f"axes is {axes!r} for params{jax.tree_util.keystr(leaf.path)}, whose shape is "
                f"{leaf.shape}. Pass None, or one letter for each axis: r for rows, c for columns "
                "and s for a stack, such as 'src'."
            )
    return [guess if axes is None else axes for guess, axes in zip(guesses, told, strict=True)]


def _describes(axes: Any, shape: Shape) -> bool:
    return isinstance(axes, str) and len(axes) == len(shape) and set(axes) <= set("rcs")


def _told(params: PyTree, given: Any) -> list[Any]:
    if callable(given) and jax.tree_util.all_leaves([given]):
        given = given(params)
    prefix: Any
    answers, prefix = jax.tree.flatten(given, is_leaf=lambda node: node is None)
    try:
        parts = prefix.flatten_up_to(params)
    except ValueError as error:
        raise ValueError(
            f"axes does not match the parameters: {error} Pass a tree of the same structure, with "
            "None for each part that may be guessed."
        ) from None
    return [a for a, part in zip(answers, parts, strict=True) for _ in jax.tree.leaves(part)]


def _guess(leaves: list[_PathAndShape], depth: int, everywhere: set[Shape]) -> list[str]:
    """Returns the letters of the leaves under one node, which is `depth` keys from the root."""
    if _are_stacked([leaf.shape for leaf in leaves]):
        inner = [leaf._replace(shape=leaf.shape[1:]) for leaf in leaves]
        return ["s" + axes for axes in _guess(inner, depth, everywhere)]
    children = [list(each) for _, each in itertools.groupby(leaves, lambda x: x.path[: depth + 1])]
    own = [child[0] for child in children if len(child) == 1]
    biases = [leaf.shape for leaf in own if _is_bias(leaf.path[depth:])]

    def of_child(child: list[_PathAndShape]) -> list[str]:
        if len(child) > 1:
            return _guess(child, depth + 1, everywhere)
        path, shape = child[0]
        if (
            _is_bias(path[depth:])
            and len(own) == 2
            and any(_from_bias(x.shape, [shape]) for x in own)
        ):
            return ["s" * len(shape)]
        return [
            _from_bias(shape, biases if len(own) == 2 else []) or _from_shape(shape, everywhere)
        ]

    return [axes for child in children for axes in of_child(child)]


def _are_stacked(shapes: list[Shape]) -> bool:
    """Returns whether the shapes look like layers under `scan`, which share a first axis."""
    return (
        len({shape[:1] for shape in shapes}) == 1
        # Equinox has biases of n × 1.
        and any(len(shape) == 2 and shape[1] > 1 for shape in shapes)
        and any(len(shape) > 2 and shape[0] != math.prod(shape[1:]) for shape in shapes)
        and shapes[0][0] <= _MOST_LAYERS
    )


def _is_bias(path: tuple[Any, ...]) -> bool:
    return jax.tree_util.keystr(path[:1], simple=True) in ("bias", "b")


def _from_bias(shape: Shape, biases: list[Shape]) -> str | None:
    """Returns the letters that a bias implies: its shape is that of the layer's outputs.

    The outputs are the last axes in Flax, and the first in Equinox.
    """
    for bias in biases:
        if 0 < len(bias) < len(shape) and shape[-len(bias) :] == bias:
            return "r" * (len(shape) - len(bias)) + "c" * len(bias)
        if len(shape) > 2 and bias == (shape[0], *[1] * (len(shape) - 2)):
            return "r" + "c" * len(bias)
    return None


def _from_shape(shape: Shape, everywhere: set[Shape]) -> str:
    if len(shape) == 2:
        return "rc"
    if sum(size > 1 for size in shape) < 2:
        return "s" * len(shape)
    if heads := _with_heads(shape, everywhere):
        return heads
    if len(shape) == 3:
        first, middle, last = shape
        is_wide = first > _MOST_LAYERS and first > min(middle, last)
        return "rcc" if is_wide or (last <= _WIDEST_LINE_WINDOW and last < first) else "src"
    if not (shape[0] < shape[1] and _with_heads(shape[1:], everywhere)):
        # Flax puts a convolution's window before the channels, and Equinox after them.
        flax, equinox = "r" * (len(shape) - 1) + "c", "r" + "c" * (len(shape) - 1)
        windows = [(shape[:-2], flax), (shape[2:], equinox)]
        if found := [(math.prod(each), axes) for each, axes in windows if _is_window(each)]:
            return min(found)[1]
    return "s" + _from_shape(shape[1:], everywhere)


def _with_heads(shape: Shape, everywhere: set[Shape]) -> str | None:
    """Returns the letters of an attention kernel that splits or joins heads, or else `None`."""
    if shape[0] == math.prod(shape[-2:]):
        return "r" + "c" * (len(shape) - 1)
    if len(shape) == 3 and any(
        x[-2:] == shape[:2] and shape[2] in x[:-2] for x in everywhere - {shape}
    ):
        return "rrc"
    return None


def _is_window(sizes: Shape) -> bool:
    return len(set(sizes) - {1}) <= 1 and max(sizes) <= _WIDEST_WINDOW
