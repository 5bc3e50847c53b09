"""Stand-ins for the wrappers that hide `value_fn`, or part of its argument, from an optimizer."""

from typing import Any, TypeVar

import optax

from sqnjax import _checks, _trees
from sqnjax._control import when
from sqnjax._types import PyTree

TrainState = TypeVar("TrainState", bound=Any)


def with_full_params(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Lets optimizers under `optax.masked` or `optax.partition` call `value_fn` on all parameters.

    Each part measures its pairs with the other parts held still.

    Args:
        inner: The masked or partitioned transformation, or a chain around it.

    Examples:
        >>> parts = {"train": sqnjax.sdlbfgs(0.1), "freeze": optax.set_to_zero()}
        >>> tx = sqnjax.with_full_params(optax.partition(parts, {"w": "train", "b": "freeze"}))
    """
    inner = optax.with_extra_args_support(inner)

    def update(updates: PyTree, state: PyTree, params: PyTree = None, **extras: Any) -> Any:
        return inner.update(updates, state, params, **{"full_params": params, **extras})

    return optax.GradientTransformationExtraArgs(inner.init, update)


def multi_steps(
    inner: optax.GradientTransformation, every_k_schedule: int
) -> optax.GradientTransformationExtraArgs:
    """`optax.MultiSteps` that passes extras on inside a chain, and runs `inner` only when it emits.

    The step uses the mean gradient. Its pair comes from the last micro-batch.

    Args:
        inner: The transformation that gets the mean gradient.
        every_k_schedule: How many micro-batches make one step.

    Examples:
        >>> tx = optax.chain(optax.clip(1.0), sqnjax.multi_steps(sqnjax.sdlbfgs(0.1), 4))
    """
    inner = optax.with_extra_args_support(inner)
    micro_steps = _checks.whole("every_k_schedule", every_k_schedule)

    def update_if_emitting(
        updates: PyTree, state: PyTree, params: PyTree = None, *, emitting: Any, **extras: Any
    ) -> Any:
        start = (_trees.strongly_typed(updates), state)
        return when(emitting, lambda carry: inner.update(*carry, params, **extras), start)

    lazy = optax.GradientTransformationExtraArgs(inner.init, update_if_emitting)
    wrapped = optax.MultiSteps(lazy, micro_steps)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extras: Any) -> Any:
        emitting = state.mini_step == micro_steps - 1
        return wrapped.update(updates, state, params, emitting=emitting, **extras)

    return optax.GradientTransformationExtraArgs(wrapped.init, update)


def apply_gradients(state: TrainState, *, grads: PyTree, **extras: Any) -> TrainState:
    """Flax's `TrainState.apply_gradients`, with extras such as `value_fn` passed to the optimizer.

    Args:
        state: A `flax.training.train_state.TrainState`.
        grads: The gradient at `state.params`.
        **extras: Passed to `state.tx.update`.

    Returns:
        The state after one step.
    """
    updates, opt_state = state.tx.update(grads, state.opt_state, state.params, **extras)
    params = optax.apply_updates(state.params, updates)
    return state.replace(step=state.step + 1, params=params, opt_state=opt_state)
