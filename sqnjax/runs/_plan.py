"""What a run computes, as plain functions of a user's problem. A `Trainer` holds their traces."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _trees
from sqnjax.core._protocols import Shrinkable
from sqnjax.core._sealing import Sealed
from sqnjax.core._squares import MeanSquares
from sqnjax.core._types import Loss, PyTree
from sqnjax.data._slicing import count_rows, take
from sqnjax.runs import _task
from sqnjax.runs._batches import BatchSizes, plan_batches, shuffled_rows
from sqnjax.runs._extras import first_state, next_state
from sqnjax.runs._problem import Problem, prepared, sampled_gradient
from sqnjax.runs._task import StatefulProblem, Task
from sqnjax.transforms._oracle import vouch_for


class Keys(NamedTuple):
    """A run's random streams, kept apart so that every optimizer sees the same batches."""

    start: jax.Array
    batches: jax.Array
    own_batches: jax.Array
    iterate: jax.Array
    validation: jax.Array

    @classmethod
    def of_run(cls, key_data: jax.Array, attempt: jax.Array | int = 0) -> "Keys":
        """Returns the random streams of one attempt. A run may return the best of several.

        All attempts of a run share its start and its validation samples.
        """
        start, validation, private = jax.random.split(as_key(key_data), 3)
        batches, own_batches, iterate = jax.random.split(jax.random.fold_in(private, attempt), 3)
        return cls(start, batches, own_batches, iterate, validation)


def as_key(key_data: Any) -> jax.Array:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def key_of_run(key_data: jax.Array, index: jax.Array | int) -> jax.Array:
    """Returns the data of the key from which all of one run's randomness comes."""
    return jax.random.key_data(jax.random.fold_in(as_key(key_data), index))


class Randomness(NamedTuple):
    """All that is random in one step."""

    batch: jax.Array  # This is a key, or the rows of a data set that is seen in epochs.
    own_batch: jax.Array  # This key is for any batch that the optimizer draws for itself.
    model: jax.Array | None  # This key is for dropout.


class States(NamedTuple):
    model: PyTree
    optimizer: PyTree


class Counts(NamedTuple):
    """The whole numbers that shape a run's program."""

    steps: int  # The most steps that a run takes.
    record_every: int
    candidates: int = 1  # This many iterates of a run compete for its output.
    samples: int = 0  # The samples behind each candidate's score, or 0 if there is no selection.
    earlier_records: int = 0  # The records that a resumed run holds, beyond those of a new one.

    def records_until(self, steps: Any) -> Any:
        """Returns the index of the first record at or after this step, in a new run."""
        return -(-steps // self.record_every)

    @property
    def records(self) -> int:
        return self.records_until(self.steps) + 1 + self.earlier_records


class RunPlan(NamedTuple):
    """A problem, and how to run it. As a pytree, it holds the data."""

    problem: Problem | StatefulProblem
    sizes: BatchSizes
    counts: Counts
    # It takes the parameters and the model's state.
    measure: Callable[[PyTree, PyTree], PyTree] | None
    stop: Callable[[PyTree], jax.Array] | None = None
    # Plans with an identity share their traces if they are equal in it and in all else.
    identity: Any = None

    @classmethod
    def of(cls, task: Task) -> "RunPlan":
        """Returns a task's plan. Its functions are sealed, so that they run as they are written."""
        problem = _task.problem_of(task)
        if isinstance(problem, Problem):
            problem = prepared(problem, _sealed)
        else:
            init, loss, sampler = map(_sealed, (task.init, task.loss, task.sample))
            problem = StatefulProblem(init, loss, task.data, sampler)
        sizes, _ = plan_batches(task.batch_size, task.steps, math.inf)
        sizes = sizes._replace(schedule=_sealed(sizes.schedule))
        every = _task.steps_between_records(task)
        measure = functools.partial(_task.metrics_of, task.evaluate)
        return cls(problem, sizes, Counts(task.steps, every), measure)

    def start(self, key: jax.Array) -> tuple[PyTree, PyTree]:
        return _task.start_model(self.problem, key)

    def randomness(self, keys: Keys, count: jax.Array) -> Randomness:
        batch, own_batch = (jax.random.fold_in(k, count) for k in (keys.batches, keys.own_batches))
        if not isinstance(self.problem, StatefulProblem):
            return Randomness(batch, own_batch, None)
        if self.problem.data is not None:
            rows = count_rows(self.problem.data)
            batch = shuffled_rows(keys.batches, count, self.sizes.largest, rows)
        # A model with state has no random iterate, which leaves that stream free.
        return Randomness(batch, own_batch, jax.random.fold_in(keys.iterate, count))

    def draw(self, drawn: Randomness, count: jax.Array) -> tuple[PyTree, jax.Array]:
        """Returns a step's batch, and its size."""
        if isinstance(self.problem, StatefulProblem) and self.problem.data is not None:
            return take(self.problem.data, drawn.batch), self.sizes.at(count)
        return self.sizes.draw(self.problem, drawn.batch, count), self.sizes.at(count)

    def gradient(
        self, params: PyTree, model_state: PyTree, drawn: Randomness, batch: PyTree
    ) -> tuple[dict[str, Any], PyTree, jax.Array]:
        """Returns (the extras `grad` and `value`, the model's state, whether all is finite)."""
        problem = self.problem
        if isinstance(problem, StatefulProblem):
            with_state = functools.partial(problem.value_and_state, model_state, drawn.model)
            (value, model_state), grad = jax.value_and_grad(with_state, has_aux=True)(params, batch)
            grad = _trees.conjugate(grad)
        elif problem.gradient is None:
            value, grad = _trees.value_and_gradient(self._loss(None, drawn), params, batch)
        else:  # The loss is then evaluated only for an optimizer that reads it.
            found = {"grad": self.sizes.averaged(problem, problem.gradient)(params, batch)}
            if problem.loss is not None:
                found["value"] = self._loss(None, drawn)(params, batch)
            return found, None, jnp.bool_(True)
        return {"grad": grad, "value": value}, model_state, jnp.isfinite(value)

    def has_converged(self, params: PyTree) -> jax.Array:
        met = jnp.asarray(False if self.stop is None else self.stop(params))
        if met.shape != () or met.dtype != bool:
            raise TypeError(
                f"stop(params) must return one bool, got {met.dtype}{list(met.shape)}. "
                "Compare a number with a tolerance, as in jnp.linalg.norm(x) < 1e-3."
            )
        return met

    def score(self, params: PyTree, key: jax.Array) -> jax.Array:
        """Returns an estimate of ‖∇f‖², by which the best candidate is chosen."""
        assert isinstance(self.problem, Problem)
        size = _trees.squared_norm(sampled_gradient(self.problem, params, key, self.counts.samples))
        return jnp.where(jnp.isnan(size), jnp.inf, size)

    def start_optimizer(self, optimizer: Any, params: PyTree) -> PyTree:
        """Returns the optimizer's first state, in which some parts shrink to fit a short run."""

        def fitted(node: Any) -> Any:
            return node.for_at_most(max(self.counts.steps, 1)) if can_shrink(node) else node

        def can_shrink(node: Any) -> bool:
            return isinstance(node, Shrinkable)

        state = jax.tree.map(fitted, first_state(optimizer, params), is_leaf=can_shrink)
        return jax.tree.map(jnp.asarray, state)

    def update(
        self,
        optimizer: Any,
        params: PyTree,
        states: States,
        drawn: Randomness,
        batch: PyTree,
        extras: dict[str, Any],
    ) -> tuple[PyTree, PyTree, Any]:
        """Returns the updates, the new state, and any extra gradients that the state omits."""
        problem = self.problem
        more = {"batch": batch, "sample_fn": lambda size: problem.sample(drawn.own_batch, size)}
        if problem.loss is not None:
            more |= _loss_extras(self._loss(states.model, drawn), params, batch)
        if isinstance(problem, Problem):
            if isinstance(squares := problem.loss, MeanSquares) and self.sizes.schedule is None:
                more["residual_fn"] = lambda params, batch=batch: squares.residuals(params, batch)
            if problem.gradient is not None:
                gradient = self.sizes.averaged(problem, problem.gradient)
                more["gradient_fn"] = lambda params, batch=batch: gradient(params, batch)

        def gradient_at(point: PyTree) -> PyTree:
            return self.gradient(point, states.model, drawn, batch)[0]["grad"]

        vouch_for(extras := extras | more)
        return next_state(optimizer, states.optimizer, params, extras, gradient_at)

    def _loss(self, model_state: PyTree, drawn: Randomness) -> Loss:
        problem: Any = self.problem
        if isinstance(problem, StatefulProblem):
            return lambda *inputs: problem.value_and_state(model_state, drawn.model, *inputs)[0]
        return self.sizes.averaged(problem, lambda *each: _checks.one_value(problem.loss(*each)))


def _sealed(function: Any) -> Any:
    return None if function is None else Sealed(function)


def _loss_extras(loss: Loss, params: PyTree, batch: PyTree) -> dict[str, Any]:
    # optax's line searches reject any extra that value_fn does not name.
    def value_fn(
        params: PyTree,
        batch: PyTree = batch,
        sample_fn: Any = None,
        gradient_fn: Any = None,
        residual_fn: Any = None,
    ) -> jax.Array:
        return loss(params, batch)

    def gradient_fn(params: PyTree, batch: PyTree = batch) -> PyTree:
        return _trees.value_and_gradient(loss, params, batch)[1]

    # Without `gradient_fn`, the optimizer would spend a gradient to learn if ours is conjugated.
    is_complex = _trees.has_complex(params)
    return {"value_fn": value_fn} | ({"gradient_fn": gradient_fn} if is_complex else {})
