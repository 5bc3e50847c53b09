"""Carries an optimizer's state over from an earlier release.

A state changes only by gaining fields at its end. Each has the default `None`, so that an old
pickle loads. A state with an `_after_migration` method may then work out better first values.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._types import PyTree

_Path = tuple[str, ...]


def migrate(saved: PyTree, fresh: PyTree) -> PyTree:
    """Returns a state that an earlier release saved, in the form that this one needs.

    Every saved number is kept, and the parts that are new start as in `fresh`. A state that is up
    to date comes back unchanged, so it is safe to call this on every state that you load.

    Args:
        saved: The state, unpickled or as the plain dicts and lists that Orbax's `restore` and
            Flax's `msgpack_restore` give without a target. It may be part of a larger tree.
        fresh: The same optimizer's `init(params)`, in the same larger tree.

    Returns:
        A tree like `fresh`, and placed on the same devices.

    Raises:
        ValueError: If `saved` is of another optimizer, or of other parameters.

    Examples:
        >>> import pickle
        >>> tx, params = sqnjax.sdlbfgs(0.1), jnp.zeros(3)
        >>> saved = pickle.dumps(tx.init(params))
        >>> state = sqnjax.migrate(pickle.loads(saved), tx.init(params))
    """
    found, wanted = _by_path(saved), _by_path(fresh)
    oldest = _by_path(_changing_states(_without_new_fields, fresh))
    if missing := [path for path in oldest if path not in found]:
        raise _mismatch(missing[0], "nothing", _kind(wanted[missing[0]]))
    for path, leaf in found.items():
        if path not in wanted or not _fits(leaf, wanted[path]):
            raise _mismatch(path, _kind(leaf), _kind(wanted[path]) if path in wanted else "nothing")
    leaves = [_placed(found[path], x) if path in found else x for path, x in wanted.items()]
    state = jax.tree.unflatten(jax.tree.structure(fresh), leaves)
    return state if len(found) == len(wanted) else _changing_states(_after_migration, state)


def is_outdated(state: PyTree) -> bool:
    """Returns whether a state, or one inside it, lacks a field that a later release added."""
    parts = filter(_has_new_fields, jax.tree.leaves(state, is_leaf=_has_new_fields))
    return any(getattr(each, name) is None for each in parts for name in each._field_defaults)


def require_current(state: PyTree) -> None:
    if is_outdated(state):
        raise ValueError(
            "This optimizer's state is from an earlier release of sqnjax. Carry it over with "
            "state = sqnjax.migrate(state, tx.init(params))."
        )


def _has_new_fields(node: Any) -> bool:
    kind = type(node)
    is_ours = kind.__module__.startswith("sqnjax.") and kind.__name__.endswith("State")
    return is_ours and bool(getattr(node, "_field_defaults", None))


def _changing_states(change: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: change(node) if _has_new_fields(node) else node, tree, is_leaf=_has_new_fields
    )


def _without_new_fields(state: Any) -> Any:
    return state._replace(**state._field_defaults)


def _after_migration(state: Any) -> Any:
    return state._after_migration() if hasattr(state, "_after_migration") else state


def _by_path(tree: PyTree) -> dict[_Path, Any]:
    """Returns the leaves by paths in which an attribute, a key and an index all read alike."""
    return {
        tuple(jax.tree_util.keystr((key,), simple=True) for key in path): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _fits(leaf: Any, like: Any) -> bool:
    """Returns whether the leaf can stand for `like`. A Python number has no dtype of its own."""
    are_arrays = hasattr(leaf, "dtype") and hasattr(like, "dtype")
    return jnp.shape(leaf) == jnp.shape(like) and not (are_arrays and leaf.dtype != like.dtype)


def _placed(leaf: Any, like: Any) -> Any:
    if not isinstance(like, jax.Array):
        return leaf
    is_placed = not isinstance(like, jax.core.Tracer) and like.committed
    return jax.device_put(leaf, like.sharding) if is_placed else jnp.asarray(leaf, like.dtype)


def _kind(leaf: Any) -> str:
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return f"{array.dtype}{list(array.shape)}"


def _mismatch(path: _Path, saved: str, fresh: str) -> ValueError:
    return ValueError(
        f"At {'/'.join(path) or 'its root'}, the saved state has {saved} where the fresh one has "
        f"{fresh}. Pass init(params) of the optimizer and the parameters that it was saved with."
    )
