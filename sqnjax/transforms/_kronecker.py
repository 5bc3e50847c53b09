"""`kronecker`, the forerunner of `kadamw`: Adam's step, in the eigenbases of two factors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import when
from sqnjax.core._sealing import chain, transformation
from sqnjax.core._sharding import placed_by_compiler
from sqnjax.core._types import PyTree, Scalar, ScalarOrSchedule
from sqnjax.core._varying import varying_like
from sqnjax.curvature._kronecker import allocation
from sqnjax.curvature._kronecker.factors import Factors
from sqnjax.curvature._kronecker.squares import mean_square, safe_to_square
from sqnjax.curvature._kronecker.stacks import Stacking

_FACTOR_DECAY = 0.9  # The factors decay by this for each step.
_EARLY_STEPS = 10  # Each of these steps feeds the factors and updates their bases.
_FEED_EVERY, _TURN_EVERY = 3, 15  # After the early steps, these are the intervals.
# Nesterov's momentum counts the newest gradient once more. Twice more does better.
_NEWEST_SHARE = 2
# Adam's step has about this root mean square under noise, so a matrix's gets it too.
_STEP_SIZE = 0.2
# Reaching that size may scale a step up by this much, so that steps end when gradients do.
_LARGEST_GAIN = 4.0
# Rotations leave less than this share of a matrix's typical entry where there was 0.
_ROUND_OFF = 1e-4


class _AdamMoments(NamedTuple):
    """Adam's averages for all the matrices of one shape, in the bases of their factors."""

    mean: jax.Array
    squares: jax.Array
    factors: Factors


class KroneckerState(NamedTuple):
    """The state of `scale_by_kronecker`."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    moments: dict[str, _AdamMoments]  # The keys are the matrices' shapes, such as "48x192".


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

    References:
        Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam, 2024. Lin et al.,
        Understanding and Improving Shampoo and SOAP via Kullback-Leibler Minimization, 2025.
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

    def start(zeros: jax.Array, factors: Factors) -> _AdamMoments:
        return _AdamMoments(zeros, jnp.zeros_like(zeros), factors)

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
    step = functools.partial(_step, stacking)
    with jax.default_matmul_precision("highest"):
        return placed_by_compiler(step, rates, updates, state, like=(updates, state))


class _Gradient(NamedTuple):
    """The gradient of one stack of matrices, in the factors' bases, with its mean square."""

    in_bases: jax.Array
    mean_square: jax.Array


def _step(
    stacking: Stacking, rates: _Rates, updates: PyTree, state: KroneckerState
) -> tuple[PyTree, KroneckerState]:
    count, moments = state
    dtype = _trees.real_dtype(moments)
    rates = _Rates(*(jnp.asarray(each, dtype) for each in rates))
    stacks = stacking.stack(updates, dtype)
    gradients = {name: _read(stack, moments[name].factors) for name, stack in stacks.items()}
    sizes = jnp.concatenate([each.mean_square for each in gradients.values()])
    finite = jnp.isfinite(sizes).all()

    next_count, directions, averaged = optax.safe_increment(count), {}, {}
    for name, gradient in gradients.items():
        averaged[name] = _averaged(rates, finite, gradient.in_bases, moments[name])
        direction = _direction(rates, next_count.astype(dtype), gradient, averaged[name])
        # Using the stack here makes the compiler split the result as it split the gradient.
        directions[name] = jnp.where(finite, direction, sizes.sum() * stacks[name])
    moments = _learned(count, finite, gradients, averaged)
    state = KroneckerState(jnp.where(finite, next_count, count), moments)
    return stacking.unstack(directions, updates), state


def _read(stack: jax.Array, factors: Factors) -> _Gradient:
    stack = safe_to_square(stack)
    return _Gradient(factors.into_bases(stack), mean_square(stack))


def _averaged(
    rates: _Rates, finite: jax.Array, gradient: jax.Array, old: _AdamMoments
) -> _AdamMoments:
    mean = jnp.where(finite, rates.b1 * old.mean + (1 - rates.b1) * gradient, old.mean)
    squares = jnp.where(finite, rates.b2 * old.squares + (1 - rates.b2) * gradient**2, old.squares)
    return _AdamMoments(mean, squares, old.factors)


def _direction(
    rates: _Rates, steps: jax.Array, gradient: _Gradient, new: _AdamMoments
) -> jax.Array:
    share = jnp.minimum(_NEWEST_SHARE * (1 - rates.b1), 1)
    momentum = (new.mean + share * (gradient.in_bases - new.mean)) / (1 - rates.b1**steps)
    # The square of a smaller eps would underflow.
    eps = jnp.maximum(rates.eps, 1e3 * jnp.finfo(steps.dtype).tiny ** 0.5)
    root = jnp.sqrt(new.squares / (1 - rates.b2**steps)) + eps
    if momentum.shape[1:] == (1, 1):
        return momentum / root
    # An entry's own average is noisy, and the factors' is too smooth. Their geometric mean beats
    # both.
    root += _ROUND_OFF * jnp.sqrt(gradient.mean_square)
    direction = momentum * jax.lax.rsqrt(root * new.factors.smoothed(root))
    gain = _STEP_SIZE / jnp.maximum(jnp.sqrt(mean_square(direction)), _STEP_SIZE / _LARGEST_GAIN)
    return gain * new.factors.out_of_bases(direction)


def _learned(
    count: jax.Array,
    finite: jax.Array,
    gradients: dict[str, _Gradient],
    moments: dict[str, _AdamMoments],
) -> dict[str, _AdamMoments]:
    """Feeds the factors and turns their bases, if either is due."""
    is_early, dtype = count < _EARLY_STEPS, _trees.real_dtype(gradients)
    early_decay = jnp.minimum(_FACTOR_DECAY, 1 - 1 / (count + 1).astype(dtype))
    decay = jnp.where(is_early, early_decay, _FACTOR_DECAY**_FEED_EVERY)

    def feed(moments: dict[str, _AdamMoments]) -> dict[str, _AdamMoments]:
        return {
            name: each._replace(factors=each.factors.fed(*gradients[name], decay))
            for name, each in moments.items()
        }

    def turn(moments: dict[str, _AdamMoments]) -> dict[str, _AdamMoments]:
        return {name: _turned(each) for name, each in moments.items()}

    for change, period in (feed, _FEED_EVERY), (turn, _TURN_EVERY):
        moments = when(finite & (is_early | (count % period == 0)), change, moments)
    return moments


def _turned(moments: _AdamMoments) -> _AdamMoments:
    factors, turn = moments.factors.turned()
    return _AdamMoments(turn.rotated(moments.mean), turn.reordered(moments.squares), factors)
