"""Checks of arguments.

Traced values pass, since `optax.inject_hyperparams` hands them to every factory.
"""

import functools
import math
import numbers
from typing import Any

import jax
import numpy as np


def is_traced(*values: Any) -> bool:
    # This shortcut matters, because a fit asks at every branch.
    if len(values) == 1 and isinstance(values[0], np.bool_):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    """Returns `value` as a float, or as it is if traced."""
    if is_traced(value):
        return value
    if value is True or value is np.True_ or np.ma.is_masked(value):
        raise TypeError(f"{name} must be a single number, got {value!r}.")
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a single number, got {value!r}.") from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name} is {number:g}. Pass a finite number that is {wanted}.")
    return number


def rate(name: str, value: Any) -> Any:
    """Returns a schedule as it is, and a number that may be zero as a float."""
    return value if callable(value) else positive(name, value, or_zero=True)


def decay(name: str, value: Any) -> Any:
    """Returns `value`, which must be the decay of a running mean: from 0 to below 1."""
    value = positive(name, value, or_zero=True)
    if not is_traced(value) and value >= 1:
        raise ValueError(f"{name} is {value:g}. Pass a number from 0 to below 1, such as 0.9.")
    return value


def flag(name: str, value: Any) -> bool:
    """Returns `value` as a bool. It refuses text and numbers, which would count as true."""
    if isinstance(value, str) or np.ndim(value) or value not in (None, 0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def readable(name: str, array: Any) -> Any:
    """Refuses an array with masked entries, and puts bytes in this machine's order."""
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} is a masked array, and JAX would read the values under its mask. Drop those "
            f"entries, or say what they are with {name}.filled(...)."
        )
    if isinstance(array, np.ndarray) and (np.ma.isMA(array) or not array.dtype.isnative):
        return np.asarray(array, array.dtype.newbyteorder("="))
    return array


def readable_leaves(name: str, tree: Any) -> Any:
    """Returns the tree with `readable` applied to each leaf. An unchanged tree is not copied."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree)):
        return tree
    leaves, structure = jax.tree.flatten_with_path(tree)
    checked = [readable(name + jax.tree_util.keystr(path), leaf) for path, leaf in leaves]
    is_same = all(new is old for new, (_, old) in zip(checked, leaves, strict=True))
    return tree if is_same else jax.tree.unflatten(structure, checked)


def float_dtype(name: str, value: Any) -> Any:
    """Returns `value` as a floating-point dtype, or `None` if it is `None`."""
    try:
        if value is None:
            return None
        if not isinstance(value, numbers.Number) and jax.dtypes.issubdtype(
            np.dtype(value), np.floating
        ):
            return jax.dtypes.canonicalize_dtype(value)
    except TypeError:
        pass
    raise TypeError(f"{name} must be None or a dtype of floats such as 'bfloat16', got {value!r}.")


def mask(value: Any) -> Any:
    """Returns a weight decay's mask. It refuses numbers, which are likely a misplaced b1 or b2."""
    for leaf in [] if callable(value) else jax.tree.leaves(value):
        dtype = getattr(leaf, "dtype", type(leaf))
        if not (np.dtype(dtype) == np.bool_ or (not is_traced(leaf) and leaf in (0, 1))):
            raise TypeError(
                f"mask has {leaf!r}. Pass a tree of booleans, or a function that makes one. Only "
                "sqnjax.kadamw takes its arguments in the order of optax.adamw."
            )
    return value


def whole(name: str, value: Any, *, least: int = 1) -> int:
    """Returns `value` as an int, for a size or a count that must be known before tracing."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the size of arrays, so it cannot be traced. Pass a Python int; with "
            f"optax.inject_hyperparams, add static_args=({name!r},)."
        )
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if number < least:
        raise ValueError(f"{name} is {number}. Pass a whole number that is {least} or more.")
    return int(number)  # type: ignore[call-overload]


def period(name: str, value: Any) -> Any:
    """Returns a number of steps as a NumPy scalar, so that a new value needs no new compilation."""
    return value if is_traced(value) else np.int32(whole(name, value))


def fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} is {value}. Pass a number between 0 and 1, such as 0.95.")
    return value


def random_key(key: Any) -> jax.Array:
    """Returns a typed random key, given either a typed or a raw one."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.")


def sfo_calls(value: Any, *, least: int) -> int:
    budget, dtype = whole("max_sfo_calls", value, least=least), jax.numpy.result_type(int)
    if budget > np.iinfo(dtype).max:
        raise ValueError(
            f"max_sfo_calls is {budget:,}, too large for JAX's {dtype} counters. "
            "Lower it, or set jax.config.update('jax_enable_x64', True)."
        )
    return budget


def key_for_lanes(key: Any) -> jax.Array:
    """Returns a Threefry key, since under `vmap` other kinds use only the first lane's key."""
    key = random_key(key)
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    first = jax.random.key(0, impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), first)


def one_value(output: Any) -> Any:
    if isinstance(output, tuple | list):
        raise TypeError(
            "The loss returned several things. For a model's state, use sqnjax.Task, which keeps "
            "it: dropping it would leave BatchNorm's statistics at their start. For metrics, "
            "return the loss alone, since has_aux is only for the two minimize calls."
        )
    return output
