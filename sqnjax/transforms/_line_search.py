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
from sqnjax.curvature._model import absorb_pair, precondition, require_model, start_model
from sqnjax.steps._line_search import LONGEST_STEP, Trial, first_step, line_search
from sqnjax.transforms import _diagnostics, _earlier_links, _pairs
from sqnjax.transforms._diagnostics import Diagnostics
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._migration import require_current
from sqnjax.transforms._oracle import Oracle

_ULPS = 16


class LineSearchState(NamedTuple):
    """The state of `ssbroyden` and `with_line_search`."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    curvature: PyTree
    step_size: jax.Array
    value: jax.Array  # The loss at the new parameters, on the last batch.
    grad: PyTree
    diagnostics: Diagnostics
    findings: Any = None  # This is `None` only in an old state, until `sqnjax.migrate` fills it.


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
    chain. What earlier links freeze stays put, and weight decay that they add counts as part of the
    loss. Whatever else they did to the gradient is added to the loss as a linear term.

    `update(updates, state, params, **extras)` reads these extras and ignores the rest:

    - `value_fn(params, ...)`: the loss on this step's batch. Extras that it names are passed on.
    - `gradient_fn(params, ...)`: its gradient. With no `value_fn`, the search uses slopes alone.
    - `value` and `grad`: the raw ones at `params`. They are optional, and save one evaluation.
      They are checked now and then, as in [`quasi_newton`][sqnjax.quasi_newton].

    While the batch stays the same, `optax.value_and_grad_from_state` gives them for free.

    Args:
        model: The curvature model that gives B.

    Returns:
        An optax transformation.
    """
    require_model(model)

    return transformation(Partial(_init, model), Partial(_update, model))


class _Evaluation(NamedTuple):
    value: jax.Array
    gradient: PyTree


def _evaluated(params: PyTree, value: Any, gradient: PyTree) -> _Evaluation:
    dtype = _trees.real_dtype(params)
    return _Evaluation(jnp.asarray(value, dtype), _trees.to_real(gradient, dtype))


class _Start(NamedTuple):
    """The loss at the parameters."""

    evaluation: _Evaluation
    round_off: jax.Array
    spent: Any  # The evaluations that it took.
    findings: Findings


def _start(oracle: Oracle, state: LineSearchState) -> _Start:
    findings, spent = state.findings, oracle.spent
    lacks_value = oracle.has_value and oracle.extras.get("value") is None
    if lacks_value or oracle.known_gradient() is None:
        (value, gradient), spent = oracle.value_and_gradient(oracle.params), spent + 1
    else:
        is_check_due = oracle.is_check_due(findings, state.diagnostics.pairs)
        oracle, findings = oracle.checked(findings, is_check_due, with_value=True)
        value = oracle.extras["value"] if oracle.has_value else 0.0
        gradient, spent = oracle.known_gradient(), spent + jnp.int32(is_check_due)
    start = _evaluated(oracle.params, value, gradient)
    eps, tiny = _trees.coarsest_eps((value, start.value)), jnp.finfo(start.value.dtype).tiny
    round_off = _ULPS * (eps * jnp.abs(start.value) + tiny) if oracle.has_value else jnp.inf
    return _Start(start, jnp.asarray(round_off, start.value.dtype), spent, findings)


class _Line(NamedTuple):
    """A search direction. The objective along it is sign · loss, plus what earlier links add."""

    incoming: PyTree  # This is the problem's gradient at the start.
    direction: PyTree
    sign: Any = 1.0
    decay: PyTree | None = None  # This is the change in weight decay's gradient, for a step of 1.


def _links(
    oracle: Oracle, updates: PyTree, gradient: PyTree, findings: Findings
) -> tuple[_earlier_links.EarlierLinks | None, Findings]:
    """Returns what made the updates of the loss's own gradient, or `None` if they must be it."""
    x = _trees.to_real(oracle.params)
    incoming = _trees.to_real(updates, _trees.real_dtype(x))
    if not _earlier_links.are_absent(updates, oracle.known_gradient()):
        return _earlier_links.read(incoming, gradient, x, _trees.coarsest_eps(updates), findings)
    if oracle.is_grad_vouched_for:
        return None, findings
    return _earlier_links.as_a_multiple(incoming, gradient), findings


def _line(
    model: CurvatureModel,
    learned: PyTree,
    updates: PyTree,
    gradient: PyTree,
    links: _earlier_links.EarlierLinks | None,
) -> _Line:
    incoming = _trees.to_real(updates, _trees.real_dtype(gradient))
    if links is None:
        return _Line(incoming, _trees.scale(-1, precondition(model, learned, incoming)))
    eps = _trees.coarsest_eps(updates)
    sign, frozen = jnp.sign(links.scale), _earlier_links.frozen(incoming, gradient, eps)
    incoming = _trees.scale(1 / abs(links.scale), incoming)
    direction = _trees.scale(-1, precondition(model, learned, incoming))
    direction = _earlier_links.without(frozen, direction)
    decay = jax.tree.map(jnp.multiply, links.decay, direction)
    return _Line(incoming, direction, sign, decay)


def _first_trial(
    state: LineSearchState, params: PyTree, line: _Line, value: jax.Array
) -> jax.Array:
    """Returns the step to try first. It errs on the short side, since a search grows it quickly.

    A wild point can do more harm than a wasted gradient: it may crash a solver inside the loss.
    """
    position, length = (jnp.sqrt(_trees.squared_norm(each)) for each in (params, line.direction))
    unscaled = state.diagnostics.pairs == state.diagnostics.skipped_pairs
    step = first_step(state.step_size, position, length, unscaled)
    step = jnp.minimum(step, jnp.maximum(position, 1) / length)
    # With no curvature to go by, assume that the loss is a parabola whose least value is zero.
    to_zero = 2 * abs(value / _trees.dot(line.incoming, line.direction))
    step = jnp.where(unscaled & (to_zero > 0), jnp.minimum(step, to_zero), step)
    # A search that starts within round-off sees only noise, and would hand that start on for good.
    least = _trees.coarsest_eps(params) ** 0.5 * _trees.quotient(position, length)
    return jnp.maximum(step, jnp.minimum(least, 1))


def _search(
    oracle: Oracle, line: _Line, start: _Evaluation, round_off: jax.Array, first: jax.Array
) -> tuple[Trial, jax.Array]:
    """Returns the best trial, and the evaluations that it took to find."""
    params, dtype, (incoming, direction, sign, decay) = oracle.params, start.value.dtype, line
    # The search sees the loss in units of the gradient, where its slopes cannot underflow.
    unit = sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(incoming)) + jnp.finfo(dtype).tiny

    def slope(gradient: PyTree) -> jax.Array:
        return _trees.dot(_trees.scale(1 / unit, gradient), direction)

    tilt = slope(_trees.add_scaled(incoming, -sign, start.gradient))
    bend = 0.0 if decay is None else slope(decay)

    def evaluate(step: jax.Array) -> Trial:
        moved = optax.apply_updates(params, _trees.from_real(_trees.scale(step, direction), params))
        found = _evaluated(params, *oracle.value_and_gradient(moved))
        value = sign * found.value / unit + step * (tilt + step * bend / 2)
        return Trial(step, value, sign * slope(found.gradient) + tilt + step * bend, found)

    at_start = Trial(jnp.zeros((), dtype), sign * start.value / unit, slope(incoming), start)
    return line_search(
        evaluate, at_start, round_off=round_off / unit, first=first, longest=LONGEST_STEP
    )


def _value_dtype(params: PyTree) -> Any:
    dtypes = {jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(params)}
    return dtypes.pop() if len(dtypes) == 1 else _trees.real_dtype(params)


def _init(model: CurvatureModel, params: PyTree) -> LineSearchState:
    _trees.require_inexact(params)
    params = _trees.strongly_typed(_trees.as_values(params))
    state = LineSearchState(
        count=jnp.zeros((), jnp.int32),
        curvature=start_model(model, _trees.to_real(params)),
        step_size=jnp.zeros((), _trees.real_dtype(params)),
        # In the parameters' own dtypes, as `optax.value_and_grad_from_state` needs them.
        value=jnp.full((), jnp.inf, _value_dtype(params)),
        grad=_trees.zeros_like(params),
        diagnostics=_diagnostics.zero_diagnostics(),
        findings=Findings.first(_trees.real_dtype(params)),
    )
    return varying_like(state, params)


def _update(
    model: CurvatureModel,
    updates: PyTree,
    state: LineSearchState,
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, LineSearchState]:
    require_current(state)
    oracle, updates = Oracle.of(updates, params, extras)
    params = oracle.params
    state = varying_like(state, (params, updates))
    state = state._replace(count=optax.safe_increment(state.count))
    if not _trees.size(params):
        return updates, state
    start, round_off, spent, findings = _start(oracle, state)
    links, findings = _links(oracle, updates, start.gradient, findings)
    line = _line(model, state.curvature, updates, start.gradient, links)
    incoming, direction = line.incoming, line.direction
    whole = line.sign * start.value
    if links is not None:
        whole += links.penalty(_trees.to_real(params))
    first = _first_trial(state, params, line, whole)
    best, evaluations = _search(oracle, line, start, round_off, first)

    step = _trees.where(
        best.step > 0, _trees.scale(best.step, direction), _trees.zeros_like(direction)
    )
    updates = _trees.from_real(step, updates)
    end = _trees.to_real(optax.apply_updates(params, updates))
    s = _trees.subtract(end, _trees.to_real(params))
    y = _trees.subtract(best.details.gradient, start.gradient)
    if links is not None:
        y = links.change_in_gradient(s, _trees.scale(line.sign, y))

    def absorb(learned: tuple[PyTree, PairInfo]) -> tuple[PyTree, PairInfo]:
        with jax.default_matmul_precision("highest"):
            new, info = absorb_pair(model, learned[0], s, y, _trees.scale(-best.step, incoming))
        return new, PairInfo(*map(jnp.asarray, info))

    unused = PairInfo(jnp.bool_(True), jnp.bool_(False), jnp.bool_(False))
    learned, info = when(_pairs.is_informative(s, y, end), absorb, (state.curvature, unused))
    # Round-off can cost a model its positive definiteness, and no search would succeed again.
    broken = _trees.is_finite(incoming) & ~(_trees.dot(incoming, direction) <= 0)
    learned = when(broken, lambda _: start_model(model, end), learned)
    diagnostics = _diagnostics.add(
        state.diagnostics,
        pairs=1,
        skipped_pairs=info.skipped,
        damped_updates=info.damped,
        bb_steps=info.bb_step,
        failed_solves=broken,
        extra_gradients=spent + evaluations,
    )
    found = _trees.from_real(tuple(best.details), (state.value, state.grad))
    value, grad = _trees.where(_trees.is_finite(found), found, (state.value, state.grad))
    return updates, LineSearchState(
        state.count, learned, best.step, value, grad, diagnostics, findings
    )
