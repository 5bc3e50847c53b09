"""The paper's general step x − α(B⁻¹ + ζI)G, over any curvature model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import max_over_lanes, overwrite_when, when
from sqnjax.core._sealing import transformation
from sqnjax.core._types import PyTree, Scalar, ScalarOrSchedule
from sqnjax.core._varying import varying_like
from sqnjax.curvature import CurvatureModel, PairInfo
from sqnjax.curvature._model import absorb_pair, precondition, require_model, start_model
from sqnjax.transforms import _diagnostics, _earlier_links, _pairs
from sqnjax.transforms._diagnostics import Diagnostics
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._migration import require_current
from sqnjax.transforms._oracle import Oracle
from sqnjax.transforms._pairs import Pairs, Segment
from sqnjax.transforms._schedules import value_at


class QuasiNewtonState(NamedTuple):
    """The state of `quasi_newton`, and of every method that is built on it."""

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    curvature: PyTree
    anchor: PyTree | None  # The point where the next pair starts, unless that is the current point.
    iterate_sum: PyTree | None  # The sum of this cycle's iterates, for `Pairs.average`.
    diagnostics: Diagnostics
    findings: Any = None  # This is `None` only in an old state, until `sqnjax.migrate` fills it.


def quasi_newton(
    model: CurvatureModel,
    learning_rate: ScalarOrSchedule,
    *,
    zeta: ScalarOrSchedule = 0.0,
    cycle_length: int = 1,
    pairs: Pairs | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The stochastic quasi-Newton step of Algorithm 2.1, for any curvature model.

        x ← x − α (B⁻¹ + ζI) G

    The model then absorbs the pair across that step. It must be the last link of a chain; for any
    other place use [`scale_by_quasi_newton`][sqnjax.scale_by_quasi_newton]. What earlier links
    freeze stays put, and weight decay that they add counts as part of the loss.

    `update(updates, state, params, **extras)` reads these extras and ignores the rest:

    - `value_fn(params, ...)`: the loss on this step's batch. Extras that it names are passed on.
    - `gradient_fn(params, ...)`: its gradient, in place of `value_fn`.
    - `grad`: the raw gradient at `params`. It is optional, and saves one gradient per pair. It is
      checked at the pairs 1, 2, 3, 5, 9, 17 and so on, and is not used again if it was wrong.

    Args:
        model: The curvature model that gives B.
        learning_rate: α, a number or a schedule.
        zeta: ζ, a number or a schedule.
        cycle_length: Form a pair at every this many steps. `pairs.every` overrides it.
        pairs: How to form pairs.

    Returns:
        An optax transformation.

    Examples:
        >>> tx = sqnjax.quasi_newton(sqnjax.curvature.barzilai_borwein(), 0.5)
        >>> value_fn = lambda x: jnp.sum(x**2) / 2
        >>> x = jnp.ones(2)
        >>> updates, state = tx.update(jax.grad(value_fn)(x), tx.init(x), x, value_fn=value_fn)
        >>> print(optax.apply_updates(x, updates))
        [0.5 0.5]
    """
    return _build(model, _checks.rate("learning_rate", learning_rate), zeta, cycle_length, pairs)


def scale_by_quasi_newton(
    model: CurvatureModel,
    *,
    zeta: ScalarOrSchedule = 0.0,
    cycle_length: int = 1,
    pairs: Pairs | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies updates by B⁻¹ + ζI, and leaves the step to later links of a chain.

    It reads the step that was taken from `params`, measures both of its ends on the current batch,
    and absorbs that pair after preconditioning. So B never depends on the gradient that it
    multiplies (assumption AS.4), and is one step older than in
    [`quasi_newton`][sqnjax.quasi_newton], which describes the arguments and extras.
    """
    return _build(model, None, zeta, cycle_length, pairs)


class _Settings(NamedTuple):
    model: CurvatureModel
    # This is `None` where a later link of the chain takes the step.
    learning_rate: ScalarOrSchedule | None
    zeta: ScalarOrSchedule
    period: jax.Array
    pairs: Pairs
    knows_bs: bool


def _build(
    model: CurvatureModel,
    learning_rate: ScalarOrSchedule | None,
    zeta: ScalarOrSchedule,
    cycle_length: int,
    options: Pairs | None,
) -> optax.GradientTransformationExtraArgs:
    pairs = Pairs() if options is None else options
    require_model(model)
    if not isinstance(pairs, Pairs):
        raise TypeError(f"pairs must be a sqnjax.Pairs, such as Pairs(every=5), got {pairs!r}.")
    zeta = _checks.rate("zeta", zeta)
    period = _checks.period("cycle_length", pairs.every or cycle_length)
    # Bs = −αG, unless ζ adds to the step or the pair spans other steps too.
    knows_bs = isinstance(zeta, float) and zeta == 0 and not _pairs.spans_several_steps(pairs)

    settings = _Settings(model, learning_rate, zeta, period, pairs, knows_bs)
    return transformation(Partial(_init, settings), Partial(_update, settings))


def _init(settings: _Settings, params: PyTree) -> QuasiNewtonState:
    _trees.require_inexact(params)
    model, pairs = settings.model, settings.pairs
    real = _trees.to_real(_trees.as_values(params))
    keeps_anchor = _pairs.spans_several_steps(pairs) or settings.learning_rate is None
    state = QuasiNewtonState(
        count=jnp.zeros((), jnp.int32),
        curvature=start_model(model, real),
        anchor=_trees.zeros_like(real) if keeps_anchor else None,
        iterate_sum=_trees.zeros_like(real) if pairs.average else None,
        diagnostics=_diagnostics.zero_diagnostics(),
        findings=Findings.first(_trees.real_dtype(params)),
    )
    return varying_like(state, params)


def quasi_newton_step(
    model: CurvatureModel, curvature: PyTree, gradient: PyTree, alpha: Scalar, zeta: Scalar
) -> PyTree:
    """Returns the step of Algorithm 2.1, −α (B⁻¹G + ζG), where `curvature` holds B."""
    newton_direction = precondition(model, curvature, gradient)
    return _trees.scale(-alpha, _trees.add_scaled(newton_direction, zeta, gradient))


def _update(
    settings: _Settings,
    updates: PyTree,
    state: QuasiNewtonState,
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, QuasiNewtonState]:
    """Takes the step, leaves frozen entries out of it, and then learns from a pair."""
    require_current(state)
    oracle, incoming = Oracle.of(updates, params, extras)
    params, raw = oracle.params, oracle.known_gradient()
    state = varying_like(state, (params, updates))
    count, is_last_link = state.count, settings.learning_rate is not None
    if not _trees.size(params):
        return updates, state._replace(count=optax.safe_increment(count))

    gradient = _trees.to_real(incoming, _trees.real_dtype(params))
    # With α = −1, the result is the direction that a later link of the chain expects.
    alpha = value_at(settings.learning_rate, count) if is_last_link else -1.0
    zeta = value_at(settings.zeta, count)
    step = quasi_newton_step(settings.model, state.curvature, gradient, alpha, zeta)

    evaluate = functools.partial(oracle.gradient, params)
    step, spent = _earlier_links.unfrozen_part(step, incoming, raw, evaluate)
    updates = _trees.from_real(step, updates)
    if is_last_link:
        end = optax.apply_updates(params, updates)
        bs = _trees.scale(-alpha, gradient) if settings.knows_bs else None
        latest = _LatestStep(Segment(params, end, raw), count + 1, step, bs)
        outcome, solved = end, jnp.isfinite(_trees.squared_norm(updates))
    else:
        latest = _LatestStep(Segment(None, params, end_gradient=raw), count, step, None)
        outcome, solved = step, _trees.is_finite(step)

    failed = _has_solve_failed(solved, gradient, outcome)
    counts = _diagnostics.add(
        state.diagnostics, failed_solves=failed, extra_gradients=oracle.spent + spent
    )
    state, segment, is_due = _next_pair(
        settings, state._replace(diagnostics=counts), params, latest
    )
    latest = latest._replace(segment=segment)
    state = _with_pair(settings, state, latest, oracle, incoming, is_due=is_due, solved=solved)
    return updates, state._replace(count=optax.safe_increment(count))


class _LatestStep(NamedTuple):
    segment: Segment  # Its start is `None` where only the state's anchor knows it.
    steps: jax.Array  # The number of steps that led to the segment's end.
    step: PyTree  # This is the step before rounding, or its direction if a later link takes it.
    bs: PyTree | None  # The product Bs, if it is known without multiplying by B.


def _has_solve_failed(solved: jax.Array, gradient: PyTree, outcome: PyTree) -> jax.Array:
    """Returns whether a finite gradient led to a step that is not finite.

    Reading every entry is costly, so it is done only if `solved`, a cheap test, fails in some lane.
    """

    def check(_: jax.Array) -> jax.Array:
        return _trees.is_finite(gradient) & ~_trees.is_finite(outcome)

    return when(max_over_lanes(~solved), check, ~solved)


def _next_pair(
    settings: _Settings, state: QuasiNewtonState, params: PyTree, latest: _LatestStep
) -> tuple[QuasiNewtonState, Segment, jax.Array]:
    """Returns the state, the two ends of the next secant pair, and whether that pair is due.

    If pairs span several steps, the state's `anchor` holds the point at which the next one starts.
    """
    pairs, period, (segment, steps, *_) = settings.pairs, settings.period, latest
    closes_cycle = (steps > 0) & (steps % period == 0)
    is_due, like, end = closes_cycle, segment.end, _trees.to_real(segment.end)
    if _pairs.spans_several_steps(pairs):
        first = _trees.where(state.count == 0, _trees.to_real(params), state.anchor)
        state = state._replace(anchor=first)
    if pairs.average:
        total = _trees.add_scaled(state.iterate_sum, steps > 0, end)
        end = _trees.scale(1 / jnp.asarray(period, _trees.real_dtype(end)), total)
        segment = Segment(None, _trees.from_real(end, like))
        state = state._replace(
            iterate_sum=_trees.where(closes_cycle, _trees.zeros_like(end), total)
        )
        is_due &= steps > period
    if state.anchor is not None:
        segment = segment._replace(start=_trees.from_real(state.anchor, like), start_gradient=None)
        moves = closes_cycle | (not _pairs.spans_several_steps(pairs))
        state = state._replace(anchor=_trees.where(moves, end, state.anchor))
    return state, segment, is_due


def _with_pair(
    settings: _Settings,
    state: QuasiNewtonState,
    latest: _LatestStep,
    oracle: Oracle,
    incoming: PyTree,
    *,
    is_due: jax.Array,
    solved: jax.Array,
) -> QuasiNewtonState:
    """Returns the state after its model has absorbed the pair, if one is due."""
    model, pairs, segment = settings.model, settings.pairs, latest.segment
    is_check_due = oracle.is_check_due(state.findings, state.diagnostics.pairs)
    Learned = tuple[PyTree, PairInfo]

    def measure_and_absorb(carry: tuple[Learned, Findings]) -> tuple[Learned, Findings]:
        longer, stretch = _pairs.clear_of_round_off(segment, latest.step, oracle.params)
        s, y, informative, findings = _pairs.measure(
            pairs, longer, oracle, incoming, carry[1], is_check_due
        )
        bs = None if latest.bs is None else _trees.scale(stretch, latest.bs)

        def absorb(learned: Learned) -> Learned:
            with jax.default_matmul_precision("highest"):
                curvature, info = absorb_pair(model, learned[0], s, y, bs)
            return curvature, PairInfo(*map(jnp.asarray, info))

        return when(informative, absorb, carry[0]), findings

    unused = PairInfo(is_due, jnp.bool_(False), jnp.bool_(False))
    (curvature, info), findings = overwrite_when(
        is_due,
        measure_and_absorb,
        ((state.curvature, unused), state.findings),
        reads_ok=max_over_lanes(solved),
    )
    # Costs stay outside the branch, so that `run` can add them up without evaluating anything.
    costs = {name: jnp.where(is_due, x, 0) for name, x in _pairs.cost(pairs, segment).items()}
    diagnostics = _diagnostics.add(
        _diagnostics.add(state.diagnostics, extra_gradients=is_due & is_check_due),
        pairs=is_due,
        skipped_pairs=info.skipped,
        damped_updates=info.damped,
        bb_steps=info.bb_step,
        **costs,
    )
    return state._replace(curvature=curvature, diagnostics=diagnostics, findings=findings)
