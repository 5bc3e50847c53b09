"""Finds the point at which to evaluate a model, which may not be where gradients are taken."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import contrib

from sqnjax.core import _trees
from sqnjax.core._protocols import parts_of
from sqnjax.core._types import PyTree
from sqnjax.runs._extras import WithSlowWeights, require_optimizer, update_with_extras

_WRAPPERS: Any = contrib.ScheduleFreeState | contrib.SAMState | WithSlowWeights


class _Note(NamedTuple):
    """The arguments and the result of one call of an `evaluated_at` optimizer's `init`."""

    point: Callable[[PyTree, PyTree], PyTree]
    params: PyTree
    state: PyTree


_notes: contextvars.ContextVar[list[_Note] | None] = contextvars.ContextVar("notes", default=None)


def evaluated_at(
    optimizer: optax.GradientTransformation, point: Callable[[PyTree, PyTree], PyTree]
) -> optax.GradientTransformationExtraArgs:
    """Returns the same optimizer, whose metrics are taken at `point(params, state)`.

    Its steps and its state do not change, and it may be a link of a chain. optax's schedule-free
    optimizers, `sam` and `lookahead` do not need it, since `run`, `train` and `study` know them.

    Args:
        optimizer: Any optax transformation.
        point: Takes the parameters and that transformation's own state, and returns parameters.

    Examples:
        >>> def follow(updates, average, params):
        ...     moved = optax.apply_updates(params, updates)
        ...     return updates, optax.incremental_update(moved, average, 0.01)
        >>> averaging = optax.GradientTransformation(lambda params: params, follow)
        >>> tx = sqnjax.evaluated_at(optax.chain(optax.sgd(0.1), averaging), lambda _, s: s[1])
    """
    require_optimizer(optimizer)
    if not callable(point):
        raise TypeError(f"point must be a function of params and state, got {point!r}.")

    def init(params: PyTree) -> PyTree:
        state = optimizer.init(params)
        if (notes := _notes.get()) is not None:
            notes.append(_Note(point, params, state))
        return state

    def update(updates: PyTree, state: PyTree, params: PyTree = None, **extras: Any) -> Any:
        return update_with_extras(optimizer, updates, state, params, **extras)

    return optax.GradientTransformationExtraArgs(init, update)


@contextlib.contextmanager
def noting() -> Iterator[list[_Note]]:
    """Yields a list that records each call of an `evaluated_at` optimizer's `init` in the block."""
    token = _notes.set(notes := list[_Note]())
    try:
        yield notes
    finally:
        _notes.reset(token)


def has_own_point(state: PyTree) -> bool:
    """Returns whether the state holds one of optax's wrappers that is evaluated elsewhere."""
    return bool(parts_of(state, _WRAPPERS))


def evaluation_point(
    start: Callable[[PyTree], PyTree], is_noted: bool, params: PyTree, state: PyTree
) -> PyTree:
    """Returns the parameters at which to evaluate the model, such as an average of the iterates.

    `start` makes a fresh state, which shows where the state of each `evaluated_at` lies. `is_noted`
    says that the optimizer has at least one `evaluated_at`.
    """
    with noting() as notes:
        fresh = start(params)
    parts = jax.tree.leaves(fresh, lambda node: _is_special(node, notes, ()))
    if is_noted and not any(note.state is part for note in notes for part in parts):
        raise ValueError(
            "A wrapper hides sqnjax.evaluated_at. Put that around the whole optimizer."
        )
    return _moved(params, fresh, state, notes)


def _is_special(node: Any, notes: list[_Note], kinds: Any) -> bool:
    return isinstance(node, kinds) or any(node is note.state for note in notes)


def _moved(params: PyTree, fresh: PyTree, state: PyTree, notes: list[_Note]) -> PyTree:
    parts, structure = jax.tree.flatten(fresh, lambda x: _is_special(x, notes, _WRAPPERS))
    for first, own in zip(parts, structure.flatten_up_to(state), strict=True):  # type: ignore[attr-defined]
        if note := next((each for each in reversed(notes) if each.state is first), None):
            params = _within(note.params, params, note.point, own)
        elif isinstance(own, WithSlowWeights):
            params = _moved(own.slow, first.state, own.state, notes) if notes else own.slow
        elif isinstance(own, contrib.ScheduleFreeState):
            params = _within(own.z, params, _average_of_schedule_free, own)
        elif isinstance(own, contrib.SAMState):
            params = (
                params if own.cache is None else _within(own.cache, params, _before_ascent, own)
            )
            params = _moved(params, first.opt_state, own.opt_state, notes)
    return params


def _average_of_schedule_free(params: PyTree, state: Any) -> PyTree:
    with jax.numpy_dtype_promotion("standard"):
        return contrib.schedule_free_eval_params(state, params)


def _before_ascent(params: PyTree, state: Any) -> PyTree:
    return _trees.where(state.steps_since_sync == 0, params, state.cache)


def _within(like: PyTree, params: PyTree, point: Any, state: PyTree) -> PyTree:
    """Applies `point` to the leaves that `like` has. `optax.partition` hides the others."""

    def is_hidden(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def merged(own: Any, old: Any, new: Any) -> Any:
        return old if is_hidden(own) else jnp.asarray(new, old.dtype).reshape(old.shape)

    try:
        own = jax.tree.map(lambda x, y: x if is_hidden(x) else y, like, params, is_leaf=is_hidden)
        return jax.tree.map(merged, like, params, point(own, state), is_leaf=is_hidden)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The point at which to evaluate is not like the parameters: {error} Wrap the whole "
            "optimizer in sqnjax.evaluated_at, with a function that returns such a tree."
        ) from error
