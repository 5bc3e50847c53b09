"""`kronecker`, the forerunner of `kadamw`, whose state is one stack for each shape of matrix."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._sealing import chain, transformation
from sqnjax.core._sharding import placed_by_compiler
from sqnjax.core._types import PyTree, Scalar, ScalarOrSchedule
from sqnjax.core._varying import varying_like
from sqnjax.curvature._kronecker import allocation
from sqnjax.curvature._kronecker.factors import Factors
from sqnjax.curvature._kronecker.moments import Moments, Rule, read, step
from sqnjax.curvature._kronecker.stacks import Stacking

_NEWEST_SHARE = 2  # Nesterov's momentum counts the newest gradient again; twice again is better

_Moments = Moments  # as states that were pickled by 0.3.0 name it


class KroneckerState(NamedTuple):
    """The state of `scale_by_kronecker`."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    moments: dict[str, Moments]  # by the shape of the matrices, such as "48x192"


def kronecker(
    learning_rate: ScalarOrSchedule,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Any = None,
    *,
    b1: Scalar = 0.95,
    b2: Scalar = 0.99,
    eps: Scalar = 1e-8,
    axes: Any = None,
    max_factor_size: int | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The forerunner of [`kadamw`][sqnjax.kadamw], kept for its results and its checkpoints.

    It is [`scale_by_kronecker`][sqnjax.scale_by_kronecker], which describes the other arguments,
    then decoupled weight decay, then the learning rate. It needs no `value_fn`, and ignores extras.

    Args:
        learning_rate: A number or a schedule. Start from AdamW's. For a small network that has
            none yet, take a peak of 0.01, with a warm-up and a decay to zero.
        weight_decay: As in AdamW, it is multiplied by the learning rate.
        mask: Which leaves decay: a tree of booleans, or a function that makes one from `params`.

    Returns:
        An optax transformation.

    Examples:
        >>> inputs = jax.random.normal(jax.random.key(0), (64, 3)) * jnp.array([1, 10, 100])
        >>> loss = lambda w: jnp.mean((inputs @ (w - 1)) ** 2)
        >>> tx, w = sqnjax.kronecker(optax.linear_schedule(0.2, 0, 200)), jnp.zeros((3, 2))
        >>> state, update = tx.init(w), jax.jit(tx.update)
        >>> for _ in range(200):
        ...     updates, state = update(jax.grad(loss)(w), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(jnp.abs(w - 1).max() < 0.01)
        True
    """
    scaling = scale_by_kronecker(
        b1=b1,
        b2=b2,
        eps=eps,
        axes=axes,
        max_factor_size=max_factor_size,
        state_limit_gib=state_limit_gib,
    )
    decay = _checks.rate("weight_decay", weight_decay)
    rate = _checks.rate("learning_rate", learning_rate)
    mask = _checks.mask(mask)
    return chain(
        scaling, (optax.add_decayed_weights, decay, mask), (optax.scale_by_learning_rate, rate)
    )


def scale_by_kronecker(
    *,
    b1: Scalar = 0.95,
    b2: Scalar = 0.99,
    eps: Scalar = 1e-8,
    axes: Any = None,
    max_factor_size: int | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Rescales updates by Adam's rule, in the eigenbases of each weight matrix's two factors.

    A matrix's step has a root mean square of 0.2, and vectors and scalars get Adam's own step. A
    gradient that is not finite leaves the state as it was, and makes the updates NaN.
    New code should use [`scale_by_kadam`][sqnjax.scale_by_kadam].

    Args:
        b1: The decay of the momentum.
        b2: The decay of the mean squares.
        eps: Added to their root.
        axes: A tree like `params`, or a function that makes one. It has `None` wherever to guess,
            or a letter for each axis of a leaf: `r` for rows, `c` for columns, `s` for a stack.
        max_factor_size: A longer side gets no factor. By default the limit is 8,192 for a
            matrix's shorter side, and 1,024 for the other.
        state_limit_gib: `init` refuses a larger state. The default is the devices' memory.

    Returns:
        An optax transformation.
    """
    rates = _Rates(_checks.decay("b1", b1), _checks.decay("b2", b2), _checks.positive("eps", eps))
    limits = allocation.SizeLimits.checked(max_factor_size, state_limit_gib)
    return transformation(Partial(_init, axes, limits), Partial(_update, axes, rates))


class _Rates(NamedTuple):
    b1: Any
    b2: Any
    eps: Any


def _init(axes: Any, limits: allocation.SizeLimits, params: PyTree) -> KroneckerState:
    _trees.require_inexact(params)

    def start(zeros: jax.Array, factors: Factors) -> Moments:
        return Moments(zeros, jnp.zeros_like(zeros), factors)

    moments = allocation.allocate(start, Stacking(params, axes), params, limits)
    return varying_like(KroneckerState(jnp.zeros((), jnp.int32), moments), params)


def _update(
    axes: Any,
    rates: _Rates,
    updates: PyTree,
    state: KroneckerState,
    params: PyTree = None,
    **_: Any,
) -> tuple[PyTree, KroneckerState]:
    stacking = Stacking(updates, axes)
    shapes = {name: each.mean.shape for name, each in state.moments.items()}
    if shapes != stacking.shapes:
        raise ValueError(
            f"The gradient holds the stacks of matrices {stacking.shapes}, but the state {shapes}. "
            "Call init on the parameters that have gradients, with the same axes."
        )
    if not shapes:
        return updates, state._replace(count=optax.safe_increment(state.count))
    state = varying_like(state, updates)
    stepped = functools.partial(_step, stacking)
    with jax.default_matmul_precision("highest"):
        return placed_by_compiler(stepped, rates, updates, state, like=(updates, state))


def _step(
    stacking: Stacking, rates: _Rates, updates: PyTree, state: KroneckerState
) -> tuple[PyTree, KroneckerState]:
    count, moments = state.count, dict(state.moments)
    dtype, next_count = _trees.real_dtype(moments), optax.safe_increment(count)
    b1, b2, eps = (jnp.asarray(each, dtype) for each in rates)
    rule = Rule(
        b1=b1,
        newest_share=jnp.minimum(_NEWEST_SHARE * (1 - b1), 1),
        momentum_weight=1 - b1 ** next_count.astype(dtype),
        b2=b2,
        eps=eps,
    )
    stacks = stacking.stack(updates, dtype)
    gradients = {x: read(stacks[x], moments[x].factors, stacking.extent(x)) for x in stacks}
    sizes = jnp.concatenate([each.mean_square for each in gradients.values()])
    finite, directions = jnp.isfinite(sizes).all(), {}
    for name, gradient in gradients.items():
        direction, moments[name] = step(rule, count, gradient, moments[name], finite)
        # With the stack in it, the compiler splits the result as it split the gradient.
        directions[name] = jnp.where(finite, direction, sizes.sum() * stacks[name])
    state = KroneckerState(jnp.where(finite, next_count, count), moments)
    return stacking.unstack(directions, updates), state
