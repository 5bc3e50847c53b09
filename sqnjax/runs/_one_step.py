"""One step of any optax transformation on a problem, and what that step costs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from sqnjax.core import _checks, _trees
from sqnjax.core._control import computed_once
from sqnjax.core._protocols import SearchReport, Shrinkable, parts_of
from sqnjax.core._squares import MeanSquares
from sqnjax.core._types import Loss, PyTree
from sqnjax.data._slicing import count_rows, take
from sqnjax.runs import _counts
from sqnjax.runs._batches import BatchSizes
from sqnjax.runs._epochs import shuffled_rows
from sqnjax.runs._problem import Problem
from sqnjax.runs._task import StatefulProblem, start_model
from sqnjax.runtime import _programs, _unstable
from sqnjax.transforms._diagnostics import diagnostics, find_diagnostics


class Keys(NamedTuple):
    """Separate streams, so that every optimizer sees the same batches whatever else it draws."""

    start: jax.Array
    batches: jax.Array
    own_batches: jax.Array
    iterate: jax.Array
    validation: jax.Array

    @classmethod
    def derive(cls, key: jax.Array, run: jax.Array | int, attempt: jax.Array | int) -> "Keys":
        return cls.of_run(jax.random.fold_in(key, run), attempt)

    @classmethod
    def of_run(cls, key: jax.Array, attempt: jax.Array | int = 0) -> "Keys":
        """The attempts of one run share its start and its validation samples."""
        start, validation, private = jax.random.split(key, 3)
        batches, own_batches, iterate = jax.random.split(jax.random.fold_in(private, attempt), 3)
        return cls(start, batches, own_batches, iterate, validation)


class Randomness(NamedTuple):
    """All that is random in one step."""

    batch: jax.Array  # a key, or the rows of a data set that is seen in epochs
    own_batch: jax.Array  # the key of any batch that the optimizer draws for itself
    model: jax.Array | None  # the key for dropout


class States(NamedTuple):
    model: PyTree
    optimizer: PyTree


class Step(NamedTuple):
    params: PyTree
    state: States
    sfo_calls: jax.Array
    finite: jax.Array


class Stepper(NamedTuple):
    problem: Problem | StatefulProblem
    init: Callable[[PyTree], PyTree]  # the optimizer's
    update: Callable[..., tuple[PyTree, PyTree]]
    sizes: BatchSizes
    max_steps: int

    def start(self, keys: Keys) -> tuple[PyTree, States]:
        params, model_state = start_model(self.problem, keys.start)
        return params, States(model_state, self.start_optimizer(params))

    def start_optimizer(self, params: PyTree) -> PyTree:
        """Parts of the state may shrink to fit a short run."""

        def can_shrink(node: Any) -> bool:
            return isinstance(node, Shrinkable)

        def shrink(node: Any) -> Any:
            return node.for_at_most(max(self.max_steps, 1)) if can_shrink(node) else node

        return jax.tree.map(shrink, self.init(params), is_leaf=can_shrink)

    def randomness(self, keys: Keys, count: jax.Array) -> Randomness:
        batch, own_batch = (jax.random.fold_in(k, count) for k in (keys.batches, keys.own_batches))
        if not isinstance(self.problem, StatefulProblem):
            return Randomness(batch, own_batch, None)
        if self.problem.data is not None:
            rows = count_rows(self.problem.data)
            batch = shuffled_rows(keys.batches, count, self.sizes.largest, rows)
        # A model with state has no random iterate, which leaves that stream free.
        return Randomness(batch, own_batch, jax.random.fold_in(keys.iterate, count))

    def step(self, drawn: Randomness, count: jax.Array, params: PyTree, state: States) -> Step:
        problem, model_state = self.problem, state.model
        batch = self._draw(drawn.batch, count, for_pairs=bool(find_diagnostics(state.optimizer)))
        extras = {"batch": batch, "sample_fn": lambda size: problem.sample(drawn.own_batch, size)}
        if isinstance(problem, StatefulProblem):
            with_state = functools.partial(problem.value_and_state, model_state, drawn.model)
            (value, model_state), grad = jax.value_and_grad(with_state, has_aux=True)(params, batch)
            extras |= _loss_extras(lambda *inputs: with_state(*inputs)[0], value, params, batch)
            grad, finite = _trees.conjugate(grad), jnp.isfinite(value)
        else:
            grad, finite, more = self._gradient(problem, params, batch)
            extras |= more

        updates, new_state = self.update(grad, state.optimizer, params, grad=grad, **extras)
        params = optax.apply_updates(params, updates)
        calls = _cost(state.optimizer, new_state, self.sizes.at(count))
        finite &= jnp.isfinite(_trees.squared_norm(params))
        return Step(params, States(model_state, new_state), calls, finite)

    def _gradient(
        self, problem: Problem, params: PyTree, batch: PyTree
    ) -> tuple[PyTree, jax.Array, dict[str, Any]]:
        """Also gives whether the loss is finite, and the extras that evaluate the problem."""
        extras: dict[str, Any] = {}
        if (given := problem.loss) is not None:
            loss = self.sizes.averaged(problem, lambda *inputs: _checks.one_value(given(*inputs)))
            value, grad = _trees.value_and_gradient(loss, params, batch)
            extras = _loss_extras(loss, value, params, batch)
            if isinstance(given, MeanSquares) and self.sizes.schedule is None:
                extras["residual_fn"] = lambda params, batch=batch: given.residuals(params, batch)
        if problem.gradient is None:
            return grad, jnp.isfinite(value), extras
        gradient = self.sizes.averaged(problem, problem.gradient)
        extras["gradient_fn"] = lambda params, batch=batch: gradient(params, batch)
        return gradient(params, batch), jnp.bool_(True), extras

    def _draw(self, key: jax.Array, count: jax.Array, *, for_pairs: bool) -> PyTree:
        """A pair reads the batch again, and XLA would draw a cheap one twice."""
        if isinstance(self.problem, StatefulProblem) and self.problem.data is not None:
            return take(self.problem.data, key)
        draw = functools.partial(self.sizes.draw, self.problem, key, count)
        if not for_pairs or _programs.is_jit_disabled():
            return draw()
        # Only the batch's arrays are traced: its other leaves may be anything.
        traced, _ = _unstable.trace(
            lambda: list(filter(_checks.is_traced, jax.tree.leaves(draw())))
        )
        is_cheap = _unstable.is_plain_arithmetic(traced)
        return jax.tree.map(computed_once, draw()) if is_cheap else draw()

    def affordable_steps(self, keys: Keys, budget: jax.Array) -> jax.Array:
        """How many steps the budget pays for.

        This reads as a whole run, but only the counters are used, so the compiler drops the rest.
        """
        Carry = tuple[jax.Array, jax.Array, jax.Array, PyTree, PyTree]

        def pay(carry: Carry, _: None) -> tuple[Carry, None]:
            count, paid, left, params, state = carry
            step = self.step(self.randomness(keys, count), count, params, state)
            left = jnp.maximum(left - step.sfo_calls, -1)
            return (count + 1, paid + jnp.int32(left >= 0), left, step.params, step.state), None

        first = (jnp.int32(0), jnp.int32(0), budget, *self.start(keys))
        return lax.scan(pay, first, length=self.max_steps)[0][1]


def _loss_extras(loss: Loss, value: jax.Array, params: PyTree, batch: PyTree) -> dict[str, Any]:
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

    extras = {"value": value, "value_fn": value_fn}
    # Without it, the optimizer would spend a gradient to learn whether ours is conjugated.
    return extras | ({"gradient_fn": gradient_fn} if _trees.has_complex(params) else {})


def _cost(before: PyTree, after: PyTree, batch_size: jax.Array) -> jax.Array:
    """The oracle calls of the step between two states. optax's line searches report their own."""
    added = _trees.subtract(diagnostics(after), diagnostics(before))
    searches = [
        jnp.asarray(each.num_linesearch_steps, int) for each in parts_of(after, SearchReport)
    ]
    gradients = 1 + added.extra_gradients.astype(int) + sum(searches)
    return _counts.add(_counts.multiply(gradients, batch_size), added.other_sfo_calls.astype(int))
