"""A learning rate that needs no tuning: a Barzilai-Borwein step for each leaf, under a ceiling.

The ceiling comes from the weights' size and the run's length, and suits training from scratch. It
rises for a leaf that has grown far, as in DoG (Ivgi, Hinder and Carmon, 2023).

Secant pairs keep a leaf below it where the loss is too sharp, as in a pretrained model. They are
those of the paper's cyclic Barzilai-Borwein method, taken along any direction.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _trees
from sqnjax.core._control import max_over_lanes, when
from sqnjax.core._sealing import transformation
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree, Scalar
from sqnjax.core._varying import varying_like
from sqnjax.transforms import _diagnostics, _pairs
from sqnjax.transforms._diagnostics import Diagnostics
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._leaf_sizes import Sizes
from sqnjax.transforms._migration import require_current
from sqnjax.transforms._oracle import Oracle, has_function, with_gradients
from sqnjax.transforms._pairs import Pairs, Segment
from sqnjax.transforms._schedules import warm_up_and_decay

_HOW_TO_CALL = """Write

    value_fn = lambda p: loss(p, batch)
    grads = jax.grad(value_fn)(params)
    updates, state = tx.update(grads, state, params, value_fn=value_fn, grad=grads)

With Flax's TrainState, call sqnjax.apply_gradients(state, grads=grads, value_fn=value_fn). If your
trainer cannot pass it, and you train from scratch, build the optimizer with pairs=False."""


class Rule(NamedTuple):
    """The rule's constants. `python -m experiments ablations` shows what each one is worth."""

    relative_step: Scalar = 0.85  # At the ceiling, ‖step‖ / ‖weights‖ = relative_step / √steps.
    least_size: Scalar = 0.8  # Smaller weights count as this share of a usual random start.
    spread: Scalar = 4.0  # A leaf that is larger than others by over this is in other units.
    warm_up_share: Scalar = 0.02  # It can be short, since the pairs start slowly too.
    # A leaf starts at this share of the ceiling, so that the first steps spoil no pretrained
    # weight.
    first_share: Scalar = 0.02
    first_share_from_zero: Scalar = 1.0  # A leaf of zeros has nothing to spoil.
    # Under noise the whole Barzilai-Borwein step is too long, so a leaf takes this share of it.
    secant_share: Scalar = 0.7
    # One pair may multiply a rate by at most this, since the loss may be flat only nearby.
    most_growth: Scalar = 2.0
    memory: Scalar = 0.8  # The earlier pairs keep this weight, which evens out the batches' noise.
    # Each of these first steps has a pair, since the loss changes fastest there.
    first_pairs: Scalar = 24
    cycle_length: Scalar = 8  # After those, there is a pair at every this many steps.
    # Pairs end at this share of the run. Later ones chase a loss that sharpens as the rate falls.
    last_pair: Scalar = 0.3
    # A leaf whose direction is this many times larger than ever before has been thawed.
    waking: Scalar = 10.0


class SecantRateState(NamedTuple):
    """The state of `scale_by_secant_rate`. Its vectors follow `jax.tree.leaves(params)`.

    Attributes:
        count: The steps done.
        learning_rate: The rate of the last step, averaged over the parameters that moved.
        leaf_rates: Each leaf's rate at the last step.
        secant_rates: The peak rate that the pairs allow for each leaf.
        slopes: For each leaf, a decaying sum of |sᵀg| / rate.
        curvatures: For each leaf, a decaying sum of sᵀy / rate².
        direction_size: The root mean square of the entries of all directions so far.
        diagnostics: The counts of pairs and of extra gradients.
        largest_directions: For each leaf, the largest root mean square of its directions so far.
        last_waking: The latest step at which a leaf began to move. Pairs count their steps from it.
        first_sizes: Each leaf's root mean square at its first step, and −1 before that.
        rise: The sum of sᵀg over all pairs, which is positive if the steps climb `value_fn`.
        findings: What is known of the caller's `grad`.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    learning_rate: jax.Array
    leaf_rates: jax.Array
    secant_rates: jax.Array
    slopes: jax.Array
    curvatures: jax.Array
    direction_size: jax.Array
    diagnostics: Diagnostics
    # These are `None` only in an old state, until `sqnjax.migrate` fills them.
    largest_directions: Any = None
    last_waking: Any = None
    first_sizes: Any = None
    rise: Any = None
    findings: Any = None

    def _after_migration(self) -> "SecantRateState":
        """Returns the state in which the leaves that have moved keep their rates."""
        has_moved = (self.slopes > 0) & (self.largest_directions == 0)
        usual = self.direction_size[..., None]
        return self._replace(
            largest_directions=jnp.where(has_moved, usual, self.largest_directions)
        )


class _Estimates(NamedTuple):
    """The part of the state that a pair changes."""

    secant_rates: jax.Array
    slopes: jax.Array
    curvatures: jax.Array
    rise: jax.Array
    findings: Findings


def scale_by_secant_rate(
    steps: int, *, pairs: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Turns any direction d into a step, at a rate that it chooses for each leaf.

        step = −schedule(t) × min(ceiling, secant rate) × d
        ceiling = 0.85 × max(rms(weights), the leaf's growth) / (rms(d) × √steps)
        secant rate ≈ 0.7 × rate × |sᵀg| / sᵀy

    The schedule rises linearly for 2% of the run, and then falls linearly to zero. A pair is a step
    s, with the change y that it makes in the gradient g on the same batch. Put this link where
    `optax.scale_by_learning_rate` would stand. [The manual](tuning_free.md#the-rule) has more.

    `update` needs `params`, and reads the extras `value_fn` or `gradient_fn`, and `grad`, as
    [`quasi_newton`][sqnjax.quasi_newton] does.

    Args:
        steps: The length of the run. After that many steps, the updates are zero.
        pairs: With `False`, every leaf takes the ceiling, and `update` needs no extras.

    Returns:
        An optax transformation, whose state is a [`SecantRateState`][sqnjax.SecantRateState].

    Examples:
        >>> tx = optax.chain(optax.scale_by_adam(), sqnjax.scale_by_secant_rate(1000))
    """
    return with_rule(Rule(), steps, pairs)


def with_rule(rule: Rule, steps: int, pairs: bool) -> optax.GradientTransformationExtraArgs:
    """Returns `scale_by_secant_rate` with any constants, as its ablations need."""
    update = _update_with_pairs if _checks.flag("pairs", pairs) else _update_without_pairs
    return transformation(Partial(_init), Partial(update, rule, _checks.period("steps", steps)))


def _init(params: PyTree) -> SecantRateState:
    _trees.require_inexact(params)
    dtype, leaves = _trees.real_dtype(params), len(jax.tree.leaves(params))
    # Each field is an array of its own, since `jit` cannot donate one buffer twice.
    state = SecantRateState(
        count=jnp.zeros((), jnp.int32),
        learning_rate=jnp.zeros((), dtype),
        leaf_rates=jnp.zeros(leaves, dtype),
        secant_rates=jnp.zeros(leaves, dtype),
        slopes=jnp.zeros(leaves, dtype),
        curvatures=jnp.zeros(leaves, dtype),
        direction_size=jnp.zeros((), dtype),
        diagnostics=_diagnostics.zero_diagnostics(),
        largest_directions=jnp.zeros(leaves, dtype),
        first_sizes=jnp.full(leaves, -1, dtype),
        rise=jnp.zeros((), dtype),
        last_waking=jnp.zeros((), jnp.int32),
        findings=Findings.first(dtype),
    )
    return varying_like(state, params)


def _update_without_pairs(
    rule: Rule,
    steps: jax.Array,
    updates: PyTree,
    state: SecantRateState,
    params: PyTree = None,
    **_: Any,
) -> tuple[PyTree, SecantRateState]:
    if params is None:
        raise ValueError("The rate needs `params`. Call tx.update(grads, state, params).")
    return _step(rule, steps, updates, state, params, has_pairs=False)[:2]


def _update_with_pairs(
    rule: Rule,
    steps: jax.Array,
    updates: PyTree,
    state: SecantRateState,
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, SecantRateState]:
    if params is None or not has_function(extras):
        missing = "`params` and `value_fn`" if params is None else "`value_fn`"
        raise ValueError(f"This optimizer needs {missing} for its secant pairs. {_HOW_TO_CALL}")
    oracle, count = Oracle.of_leaves(updates, params, extras), state.count
    step, state, ceiling = _step(rule, steps, updates, state, params, has_pairs=True)
    if not _trees.size(updates):
        return step, state
    # A complex `grad` may or may not have been conjugated, so we evaluate our own.
    known = None if _trees.has_complex(updates) else oracle.known_gradient()
    segment = Segment(oracle.params, optax.apply_updates(oracle.params, step), known)
    is_due = _has_a_pair(rule, steps - state.last_waking, count - state.last_waking)
    is_check_due = known is not None and oracle.is_check_due(
        state.findings, state.diagnostics.pairs
    )

    def learn(carry: tuple[_Estimates, jax.Array]) -> tuple[_Estimates, jax.Array]:
        checked, findings = oracle.checked(carry[0].findings, is_check_due)
        s, y, g, _ = _pairs.differences(segment.with_known(checked.known_gradient()), checked)
        new = _with_pair(rule, state._replace(findings=findings), ceiling, _dots(s, g), _dots(s, y))
        is_used = is_due & jnp.isfinite(new.slopes + new.curvatures).all()
        return _trees.where(is_used, new, carry[0]), is_used

    old = _Estimates(state.secant_rates, state.slopes, state.curvatures, state.rise, state.findings)
    new, is_used = when(max_over_lanes(is_due), learn, (old, jnp.bool_(False)))
    # Costs stay outside the branch, so that `run` can add them up without evaluating anything.
    costs = {name: jnp.where(is_due, x, 0) for name, x in _pairs.cost(Pairs(), segment).items()}
    counts = {"pairs": is_due, "bb_steps": is_used, "skipped_pairs": is_due & ~is_used} | costs
    counts["extra_gradients"] += (is_due & is_check_due).astype(jnp.int32)
    diagnostics = _diagnostics.add(state.diagnostics, **counts)
    return step, state._replace(**new._asdict(), diagnostics=diagnostics)


def _has_a_pair(rule: Rule, steps: jax.Array, count: jax.Array) -> jax.Array:
    """Returns whether a pair is due, with both counts taken from the last waking."""
    is_early = count.astype(float) < rule.last_pair * jnp.asarray(steps, float)
    is_due = (count < rule.first_pairs) | (is_early & (count % rule.cycle_length == 0))
    return is_due & (count < steps - 1)  # A pair across the last step would serve no later one.


def _step(
    rule: Rule,
    steps: jax.Array,
    direction: PyTree,
    state: SecantRateState,
    params: PyTree,
    *,
    has_pairs: bool,
) -> tuple[PyTree, SecantRateState, jax.Array]:
    """Returns the step, the state after it, and each leaf's ceiling."""
    require_current(state)
    state, dtype = varying_like(state, (direction, params)), state.leaf_rates.dtype
    count = state.count
    state = state._replace(count=optax.safe_increment(count))
    if not _trees.size(direction):
        return direction, state, jnp.zeros((), dtype)
    rule = _as_arrays(rule, dtype)
    sizes = Sizes.of(direction, with_gradients(direction, params), dtype)
    direction_size = sizes.running_direction_size(state.direction_size, count)
    first_sizes = jnp.where(state.first_sizes < 0, sizes.weights, state.first_sizes)
    step_size = rule.relative_step * sizes.weight_sizes(rule.least_size, rule.spread, first_sizes)
    ceiling = quotient(step_size * jax.lax.rsqrt(jnp.asarray(steps, dtype)), direction_size)

    peaks = ceiling
    if has_pairs:
        state = _with_woken_leaves(rule, state, sizes, ceiling, count)
        peaks = jnp.minimum(state.secant_rates, ceiling)
    length = jnp.asarray(steps, float)
    warm_up = jnp.maximum(jnp.round(jnp.asarray(rule.warm_up_share, float) * length), 1)
    rates = warm_up_and_decay(length, warm_up, count).astype(dtype) * peaks

    leaves, structure = jax.tree.flatten(direction)
    real = [-rates[place] * _trees.to_real(leaf, dtype) for place, leaf in enumerate(leaves)]
    mean_rate = quotient(jnp.sum(sizes.moving * rates), sizes.moving.sum())
    state = state._replace(
        learning_rate=mean_rate,
        leaf_rates=rates,
        direction_size=direction_size,
        first_sizes=first_sizes,
    )
    return jax.tree.unflatten(structure, _trees.from_real(real, leaves)), state, ceiling


def _with_woken_leaves(
    rule: Rule, state: SecantRateState, sizes: Sizes, ceiling: jax.Array, count: jax.Array
) -> SecantRateState:
    """Returns the state with a slow start for each leaf that begins to move at this step.

    A frozen leaf's direction need not be zero, since weight decay may still act on it.
    """
    directions = jnp.sqrt(quotient(sizes.directions, sizes.moving))
    wakes = directions > rule.waking * state.largest_directions
    shares = jnp.where(sizes.weights == 0, rule.first_share_from_zero, rule.first_share)
    return state._replace(
        secant_rates=jnp.where(wakes, shares * ceiling, state.secant_rates),
        slopes=jnp.where(wakes, 0, state.slopes),
        curvatures=jnp.where(wakes, 0, state.curvatures),
        largest_directions=jnp.maximum(state.largest_directions, directions),
        last_waking=jnp.where(wakes.any(), count, state.last_waking),
    )


def _with_pair(
    rule: Rule, state: SecantRateState, ceiling: jax.Array, sg: jax.Array, sy: jax.Array
) -> _Estimates:
    """Returns each leaf's Barzilai-Borwein rate, given its sᵀg and sᵀy across the last step.

    Along d, a quadratic is least at the rate |dᵀg| / dᵀHd, and dᵀHd = sᵀy / rate².
    """
    rule, rates, old = _as_arrays(rule, ceiling.dtype), state.leaf_rates, state.secant_rates
    slopes = rule.memory * state.slopes + quotient(abs(sg), rates)
    curvatures = rule.memory * state.curvatures + quotient(quotient(sy, rates), rates)
    rise = state.rise + sg.sum()
    # Steps that climb a concave function are maximizing it, so its negative is the loss.
    bends = jnp.where((rise > 0) & (curvatures.sum() < 0), -curvatures, curvatures)
    # Without positive curvature, as when a step is lost in round-off, nothing holds the rate back.
    best = jnp.where(bends > 0, rule.secant_share * quotient(slopes, bends), jnp.inf)
    most = jnp.where(old <= ceiling, rule.most_growth * old, jnp.finfo(old.dtype).max)
    return _Estimates(jnp.minimum(best, most), slopes, curvatures, rise, state.findings)


def _as_arrays(rule: Rule, dtype: Any) -> Rule:
    return jax.tree.map(lambda number: jnp.asarray(number, dtype), rule)


def _dots(a: PyTree, b: PyTree) -> jax.Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(_trees.dot, a, b)))
