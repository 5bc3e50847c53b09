"""Quasi-Newton steps whose length comes from a line search on the step's own batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax import curvature
from sqnjax.core import _trees
from sqnjax.core._control import when
from sqnjax.core._sealing import transformation
from sqnjax.core._types import PyTree
from sqnjax.core._varying import varying_like
from sqnjax.curvature import CurvatureModel, PairInfo
from sqnjax.curvature._model import absorb_pair, require_model
from sqnjax.steps._line_search import LONGEST_STEP, Trial, first_step, line_search
from sqnjax.transforms import _diagnostics, _pairs
from sqnjax.transforms._diagnostics import Diagnostics
from sqnjax.transforms._oracle import Oracle

_ULPS = 16


class LineSearchState(NamedTuple):
    """The state of `ssbroyden` and `with_line_search`."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    curvature: PyTree
    step_size: jax.Array
    value: jax.Array  # at the new parameters, on the last batch
    grad: PyTree
    diagnostics: Diagnostics


def ssbroyden(
    *, memory_size: int | None = None, state_limit_gib: float | None = None
) -> optax.GradientTransformationExtraArgs:
    """Self-scaled Broyden with a line search on each step's batch. It has no learning rate.

    The curvature is kept from batch to batch. It suits losses whose noise vanishes at the optimum,
    such as a physics-informed network's, and does best with about five steps on each batch.
    Elsewhere it stops at the optimum of the last batch, so use
    [`minimize_expectation`][sqnjax.minimize_expectation], which grows the sample.
    [`with_line_search`][sqnjax.with_line_search] describes the extras of `update`.

    Args:
        memory_size: Keep this many pairs, in place of a matrix of n² numbers.
        state_limit_gib: `init` refuses a matrix that would take more GiB. The default is 1.

    Returns:
        An optax transformation.

    Examples:
        >>> value_fn = lambda x: jnp.sum(jnp.array([1.0, 100.0]) * (x - 1) ** 2)
        >>> tx, x = sqnjax.ssbroyden(), jnp.zeros(2)
        >>> state, update = tx.init(x), jax.jit(tx.update, static_argnames="value_fn")
        >>> for _ in range(10):
        ...     value, grad = jax.value_and_grad(value_fn)(x)
        ...     updates, state = update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [1. 1.]
    """
    if memory_size is None:
        return with_line_search(curvature.self_scaled_broyden(state_limit_gib=state_limit_gib))
    return with_line_search(curvature.limited_broyden(memory_size=memory_size))


def with_line_search(model: CurvatureModel) -> optax.GradientTransformationExtraArgs:
    """Steps along −B⁻¹G as far as a strong Wolfe search says, for any curvature model.

    The model absorbs the pair from that search, at no further cost. If the search fails, or the
    batch gives NaN, the update is zero and the model is left alone. It must be the last link of a
    chain. Whatever earlier links did to the gradient is added to the loss as a linear term.

    `update(updates, state, params, **extras)` reads these extras and ignores the rest:

    - `value_fn(params, ...)`: the loss on this step's batch. Extras that it names are passed on.
    - `gradient_fn(params, ...)`: its gradient. With no `value_fn`, the search uses slopes alone.
    - `value` and `grad`: the raw ones at `params`. They are optional, and save one evaluation.

    While the batch stays the same, `optax.value_and_grad_from_state` gives them for free.

    Args:
        model: The curvature model that gives B.

    Returns:
        An optax transformation.
    """
    require_model(model)

    return transformation(Partial(_init, model), Partial(_update, model))


def _widened(real: PyTree, params: PyTree) -> PyTree:
    """Shaped like the parameters, in the model's precision."""
    like = jax.tree.map(lambda leaf, wide: leaf if jnp.iscomplexobj(leaf) else wide, params, real)
    return _trees.from_real(real, like)


class _Evaluation(NamedTuple):
    value: jax.Array
    gradient: PyTree


def _search(
    oracle: Oracle, incoming: PyTree, direction: PyTree, first: jax.Array
) -> tuple[_Evaluation, Trial, jax.Array]:
    """The loss at the start, the best trial, and the evaluations that it took to find."""
    params, dtype = oracle.params, _trees.real_dtype(oracle.params)

    def as_real(value: Any, gradient: PyTree) -> _Evaluation:
        return _Evaluation(jnp.asarray(value, dtype), _trees.to_real(gradient, dtype))

    value = oracle.extras.get("value") if oracle.has_value else 0.0
    gradient = oracle.known_gradient()
    known = value is not None and gradient is not None
    value, gradient = (value, gradient) if known else oracle.value_and_gradient(params)
    start, tiny = as_real(value, gradient), jnp.finfo(dtype).tiny
    # The search sees the loss in units of the gradient, where its slopes cannot underflow.
    unit = sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(incoming)) + tiny

    def slope(gradient: PyTree) -> jax.Array:
        return _trees.dot(_trees.scale(1 / unit, gradient), direction)

    tilt = slope(_trees.subtract(incoming, start.gradient))

    def evaluate(step: jax.Array) -> Trial:
        moved = optax.apply_updates(params, _trees.from_real(_trees.scale(step, direction), params))
        found = as_real(*oracle.value_and_gradient(moved))
        return Trial(step, found.value / unit + step * tilt, slope(found.gradient) + tilt, found)

    eps = max(float(jnp.finfo(jnp.result_type(each)).eps) for each in (value, dtype))
    best, evaluations = line_search(
        evaluate,
        Trial(jnp.zeros((), dtype), start.value / unit, slope(incoming), start),
        round_off=_ULPS * (eps * jnp.abs(start.value) + tiny) / unit
        if oracle.has_value
        else jnp.inf,
        first=first,
        longest=LONGEST_STEP,
    )
    return start, best, evaluations + int(not known)


def _init(model: CurvatureModel, params: PyTree) -> LineSearchState:
    _trees.require_inexact(params)
    params = _trees.strongly_typed(_trees.as_values(params))
    state = LineSearchState(
        count=jnp.zeros((), jnp.int32),
        curvature=model.init(_trees.to_real(params)),
        step_size=jnp.zeros((), _trees.real_dtype(params)),
        value=jnp.full((), jnp.inf, _trees.real_dtype(params)),
        grad=_widened(_trees.zeros_like(_trees.to_real(params)), params),
        diagnostics=_diagnostics.zero_diagnostics(),
    )
    return varying_like(state, params)


def _update(
    model: CurvatureModel,
    updates: PyTree,
    state: LineSearchState,
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, LineSearchState]:
    oracle = Oracle(params, extras)
    state = varying_like(state, (params, updates))
    state = state._replace(count=optax.safe_increment(state.count))
    if not _trees.size(params):
        return updates, state
    dtype = _trees.real_dtype(params)
    incoming = _trees.to_real(updates, dtype)
    with jax.default_matmul_precision("highest"):
        direction = _trees.scale(-1, model.precondition(state.curvature, incoming))
    position, length = (jnp.sqrt(_trees.squared_norm(each)) for each in (params, direction))
    unscaled = state.diagnostics.pairs == state.diagnostics.skipped_pairs
    first = first_step(state.step_size, position, length, unscaled)
    start, best, evaluations = _search(oracle, incoming, direction, first)

    step = _trees.where(
        best.step > 0, _trees.scale(best.step, direction), _trees.zeros_like(direction)
    )
    updates = _trees.from_real(step, updates)
    end = _trees.to_real(optax.apply_updates(params, updates))
    s = _trees.subtract(end, _trees.to_real(params))
    y = _trees.subtract(best.details.gradient, start.gradient)

    def absorb(learned: tuple[PyTree, PairInfo]) -> tuple[PyTree, PairInfo]:
        with jax.default_matmul_precision("highest"):
            new, info = absorb_pair(model, learned[0], s, y, _trees.scale(-best.step, incoming))
        return new, PairInfo(*map(jnp.asarray, info))

    unused = PairInfo(jnp.bool_(True), jnp.bool_(False), jnp.bool_(False))
    learned, info = when(_pairs.is_informative(s, y, end), absorb, (state.curvature, unused))
    # Round-off can cost a model its positive definiteness, and no search would succeed again.
    broken = _trees.is_finite(incoming) & ~(_trees.dot(incoming, direction) <= 0)
    learned = when(broken, lambda _: model.init(end), learned)
    diagnostics = _diagnostics.add(
        state.diagnostics,
        pairs=1,
        skipped_pairs=info.skipped,
        damped_updates=info.damped,
        bb_steps=info.bb_step,
        failed_solves=broken,
        extra_gradients=evaluations,
    )
    found = best.details.value, _widened(best.details.gradient, params)
    value, grad = _trees.where(_trees.is_finite(found), found, (state.value, state.grad))
    return updates, LineSearchState(state.count, learned, best.step, value, grad, diagnostics)
