"""Stand-ins for the wrappers that hide `value_fn`, or part of its argument, from an optimizer."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import when
from sqnjax.core._sealing import transformation
from sqnjax.core._types import PyTree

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

    return transformation(inner.init, Partial(_update_with_full_params, inner))


class MultiStepsState(NamedTuple):
    """The state of `multi_steps`."""

    mini_step: jax.Array
    mean: PyTree  # This is the part of the mean gradient that has come in so far.
    inner_state: PyTree


def multi_steps(
    inner: optax.GradientTransformation, every_k_schedule: int
) -> optax.GradientTransformationExtraArgs:
    """Accumulates gradients like `optax.MultiSteps`, but passes extras on inside a chain.

    The step uses the mean gradient. Its pair comes from the last micro-batch.

    Args:
        inner: The transformation that gets the mean gradient.
        every_k_schedule: How many micro-batches make one step.

    Examples:
        >>> tx = optax.chain(optax.clip(1.0), sqnjax.multi_steps(sqnjax.sdlbfgs(0.1), 4))
    """
    inner = optax.with_extra_args_support(inner)
    micro_steps = _checks.whole("every_k_schedule", every_k_schedule)

    return transformation(
        Partial(_init_multi_steps, inner), Partial(_update_multi_steps, inner, micro_steps)
    )


def apply_gradients(state: TrainState, *, grads: PyTree, **extras: Any) -> TrainState:
    """Steps a Flax `TrainState`, and passes extras such as `value_fn` on to its optimizer.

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


def for_numpyro(optimizer: optax.GradientTransformation) -> Any:
    """Returns an optimizer for NumPyro's `SVI`, which passes on the loss as `value_fn`.

    Both ends of a pair then see the same draws, the same subsample and the same mutable state.

    Args:
        optimizer: Any optax transformation, such as [`sqn`][sqnjax.sqn].

    Returns:
        What `SVI` takes as `optim`. [The page of `sqn`](sqn.md#in-numpyro) has an example.
    """
    from sqnjax.transforms._numpyro import WithValueFn  # NumPyro is no dependency of ours.

    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"for_numpyro takes an optax transformation, like sqnjax.sqn(1.0), not {optimizer!r}."
        )
    return WithValueFn(optimizer)


def _update_with_full_params(
    inner: optax.GradientTransformationExtraArgs,
    updates: PyTree,
    state: PyTree,
    params: PyTree = None,
    **extras: Any,
) -> Any:
    return inner.update(updates, state, params, **{"full_params": params, **extras})


def _init_multi_steps(
    inner: optax.GradientTransformationExtraArgs, params: PyTree
) -> MultiStepsState:
    total = _trees.zeros_like(_trees.to_real(params))
    return MultiStepsState(jnp.zeros((), jnp.int32), total, inner.init(params))


def _update_multi_steps(
    inner: optax.GradientTransformationExtraArgs,
    micro_steps: int,
    updates: PyTree,
    state: MultiStepsState,
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, MultiStepsState]:
    total = _trees.add_scaled(state.mean, 1 / micro_steps, _trees.to_real(updates))
    mini_step = (state.mini_step + 1) % micro_steps

    def emit(carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return inner.update(_trees.from_real(total, updates), carry[1], params, **extras)

    waiting = _trees.strongly_typed(_trees.zeros_like(updates)), state.inner_state
    step, inner_state = when(mini_step == 0, emit, waiting)
    mean = _trees.where(mini_step == 0, _trees.zeros_like(total), total)
    return step, MultiStepsState(mini_step, mean, inner_state)
