"""A problem and an optimizer as traces, and the step that joins them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sqnjax.core import _trees
from sqnjax.core._control import computed_once
from sqnjax.core._protocols import SearchReport, parts_of
from sqnjax.core._sealing import Sealed, unsealed
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts
from sqnjax.runs._evaluation_point import evaluation_point, has_own_point, noting
from sqnjax.runs._extras import first_state
from sqnjax.runs._plan import Counts, Keys, Randomness, RunPlan, States
from sqnjax.runs._problem import any_key, require_repeatable
from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._identity import is_library_code
from sqnjax.runtime._traced import Traced, cast_like, traced_for_any_numbers
from sqnjax.transforms._diagnostics import diagnostics, find_diagnostics

_COUNT = jax.ShapeDtypeStruct((), jnp.int32)


class TracedTask(NamedTuple):
    """The functions of a `RunPlan` that all optimizers share. With `jit` off, none is traced."""

    counts: Counts
    start: Traced
    randomness: Traced
    draw: Traced
    gradient: Traced
    has_converged: Traced
    measure: Traced | None
    score: Traced | None
    has_cheap_batches: bool = False

    @classmethod
    def of(cls, plan: RunPlan) -> "TracedTask":
        if not _programs.is_jit_disabled():
            return traced_for_any_numbers(_trace_task, plan, remember=plan.identity is not None)
        parts: Any = plan.start, plan.randomness, plan.draw, plan.gradient, plan.has_converged
        parts += plan.measure, plan.score if plan.counts.samples else None
        return cls(plan.counts, *parts)


def _trace_task(plan: RunPlan) -> TracedTask:
    key: Any = any_key()
    if getattr(plan.problem, "data", None) is None:
        require_repeatable(plan.problem.sample, plan.sizes.largest)
    start = Traced.of(plan.start, key)
    randomness = Traced.of(plan.randomness, Keys(*[key] * len(Keys._fields)), _COUNT)
    draw, (params, state) = Traced.of(plan.draw, randomness.result, _COUNT), start.result
    return TracedTask(
        plan.counts,
        start,
        randomness,
        draw,
        Traced.of(plan.gradient, params, state, randomness.result, draw.result[0]),
        Traced.of(plan.has_converged, params),
        None if plan.measure is None else Traced.of(plan.measure, params, state),
        Traced.of(plan.score, params, key) if plan.counts.samples else None,
        has_cheap_batches=_unstable.is_plain_arithmetic(draw.code.trace),
    )


class TracedOptimizer(NamedTuple):
    """An optimizer on one task, as it computes right now."""

    start: Traced
    update: Traced
    # This gives the point to evaluate, from the parameters and the state.
    output: Traced | None = None

    @classmethod
    def of(cls, plan: RunPlan, task: TracedTask, optimizer: Any) -> "TracedOptimizer":
        if _programs.is_jit_disabled():
            parts = plan.start_optimizer, plan.update
            plain: Any = [functools.partial(each, optimizer) for each in parts]
            return cls(plain[0], plain[1], _output_of(optimizer, False))
        codes = [each.code for each in (task.start, task.randomness, task.draw, task.gradient)]
        if is_library_code(ours := unsealed(optimizer)):
            is_known = plan.identity is not None
            return traced_for_any_numbers(_trace_optimizer, plan, codes, ours, remember=is_known)
        # A user's optimizer may read globals or test its numbers' types, so it is traced as it is.
        as_written = Sealed(optimizer)
        return traced_for_any_numbers(_trace_optimizer, plan, codes, as_written, remember=False)


def _trace_optimizer(plan: RunPlan, codes: list[Any], optimizer: Any) -> TracedOptimizer:
    optimizer = optimizer.function if isinstance(optimizer, Sealed) else optimizer
    (params, model_state), drawn, (batch, _), (extras, *_) = (each.result for each in codes)

    def with_update(start: Any) -> TracedOptimizer:
        traced = Traced.of(start, params)
        arguments = params, States(model_state, traced.result), drawn, batch, extras
        update = Traced.of(functools.partial(plan.update, optimizer), *arguments)
        return TracedOptimizer(traced, update)

    with noting() as notes:
        found = with_update(functools.partial(plan.start_optimizer, optimizer))
    before, after, start = found.start.result, found.update.result[1], found.start
    if jax.tree.map(lambda x: x.dtype, before) != jax.tree.map(lambda x: x.dtype, after):
        # A loop's state must start with the dtypes that a step gives it.
        found = with_update(lambda params: jax.tree.map(cast_like, start(params), after))
    if notes or has_own_point(after):
        return found._replace(output=Traced.of(_output_of(optimizer, bool(notes)), params, after))
    return found


def _output_of(optimizer: Any, is_noted: bool) -> Any:
    return functools.partial(evaluation_point, functools.partial(first_state, optimizer), is_noted)


class TrainingStep(NamedTuple):
    params: PyTree
    states: States
    sfo_calls: jax.Array
    has_finite_loss: jax.Array
    has_diverged: jax.Array
    # These are the loss, or NaN if it is not evaluated, and the gradient's norm.
    training: jax.Array


class Trainer(NamedTuple):
    task: TracedTask
    optimizer: TracedOptimizer
    budget: Any = None  # A run may spend this many oracle calls on steps.
    # Whether runs that stop keep their states, which only a `Training` needs.
    keeps_states: bool = True
    # Whether each lane has its own values of the optimizer's varying numbers.
    by_lane: bool = False

    def step(
        self, drawn: Randomness, count: jax.Array, params: PyTree, states: States
    ) -> TrainingStep:
        batch, size = self.task.draw(drawn, count)
        if self.task.has_cheap_batches and find_diagnostics(states.optimizer):
            # Otherwise XLA would draw the batch again for a pair.
            batch = jax.tree.map(computed_once, batch)
        extras, model_state, has_finite_loss = self.task.gradient(
            params, states.model, drawn, batch
        )
        updates, state, more = self.optimizer.update(params, states, drawn, batch, extras)
        moved = optax.apply_updates(params, updates)
        # A wrapper such as `optax.apply_if_finite` may skip a gradient that is not finite. But a
        # finite gradient of a loss that is not finite leads on where the loss is undefined.
        size_of_gradient = jnp.sqrt(_trees.squared_norm(extras["grad"])).astype(float)
        has_left_the_domain = ~has_finite_loss & _trees.is_finite(extras["grad"])
        has_diverged = has_left_the_domain | _has_overflowed(params, moved)
        calls = _cost(states.optimizer, state, size, 1 + jnp.asarray(more, int))
        loss = jnp.asarray(extras.get("value", jnp.nan), float)
        training = jnp.stack([loss, size_of_gradient])
        return TrainingStep(
            moved, States(model_state, state), calls, has_finite_loss, has_diverged, training
        )

    def output(self, params: PyTree, states: States) -> PyTree | None:
        """Returns where to evaluate, or `None` if that is at the parameters."""
        point = self.optimizer.output
        return None if point is None else point(params, states.optimizer)


def _has_overflowed(before: PyTree, after: PyTree) -> jax.Array:
    """Returns whether an entry is NaN, or has grown so large that its square overflows."""

    def is_fine(old: jax.Array, new: jax.Array) -> jax.Array:
        largest = float(jnp.finfo(old.dtype).max)
        limit = jnp.where(abs(old) > largest**0.5, jnp.maximum(abs(old), largest), largest**0.5)
        return jnp.all(abs(new) <= limit)

    leaves = (jax.tree.leaves(_trees.to_real(each)) for each in (before, after))
    return ~functools.reduce(jnp.logical_and, map(is_fine, *leaves), jnp.bool_(True))


def _cost(before: PyTree, after: PyTree, batch_size: jax.Array, known: jax.Array) -> jax.Array:
    """Returns the oracle calls between two states. optax's line searches report their own."""
    added = _trees.subtract(diagnostics(after), diagnostics(before))
    searches = [
        jnp.asarray(each.num_linesearch_steps, int) for each in parts_of(after, SearchReport)
    ]
    gradients = known + added.extra_gradients.astype(int) + sum(searches)
    return _counts.add(_counts.multiply(gradients, batch_size), added.other_sfo_calls.astype(int))
