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
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts, _problem
from sqnjax.runs._batches import BatchSizes
from sqnjax.runs._problem import Problem
from sqnjax.runtime import _jaxprs, _programs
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
        """The attempts of one run share its start and its validation samples."""
        start, validation, private = jax.random.split(jax.random.fold_in(key, run), 3)
        batches, own_batches, iterate = jax.random.split(jax.random.fold_in(private, attempt), 3)
        return cls(start, batches, own_batches, iterate, validation)

    def for_step(self, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The keys of a step's batch, and of any batch that the optimizer draws for itself."""
        return jax.random.fold_in(self.batches, count), jax.random.fold_in(self.own_batches, count)


class Step(NamedTuple):
    params: PyTree
    state: PyTree
    sfo_calls: jax.Array
    finite: jax.Array


class Stepper(NamedTuple):
    problem: Problem
    init: Callable[[PyTree], PyTree]  # the optimizer's
    update: Callable[..., tuple[PyTree, PyTree]]
    sizes: BatchSizes
    max_steps: int

    def start(self, keys: Keys) -> tuple[PyTree, PyTree]:
        """The parameters and the optimizer's state. Parts of it may shrink to fit a short run."""
        params = _problem.start(self.problem, keys.start)

        def can_shrink(node: Any) -> bool:
            return isinstance(node, Shrinkable)

        def shrink(node: Any) -> Any:
            return node.for_at_most(max(self.max_steps, 1)) if can_shrink(node) else node

        return params, jax.tree.map(shrink, self.init(params), is_leaf=can_shrink)

    def step(self, keys: PyTree, count: jax.Array, params: PyTree, state: PyTree) -> Step:
        """`keys` come from `Keys.for_step`."""
        problem, (key, own_key) = self.problem, keys
        batch = self._draw(key, count, for_pairs=bool(find_diagnostics(state)))
        extras = {"batch": batch, "sample_fn": lambda size: problem.sample(own_key, size)}
        finite = jnp.bool_(True)
        if (given := problem.loss) is not None:
            loss = self.sizes.averaged(problem, lambda *inputs: _checks.one_value(given(*inputs)))
            value, grad = _trees.value_and_gradient(loss, params, batch)

            # optax's line searches reject any extra that value_fn does not name.
            def value_fn(
                params: PyTree,
                batch: PyTree = batch,
                sample_fn: Any = None,
                gradient_fn: Any = None,
                residual_fn: Any = None,
            ) -> jax.Array:
                return loss(params, batch)

            extras |= {"value": value, "value_fn": value_fn}
            if isinstance(given, MeanSquares) and self.sizes.schedule is None:
                extras["residual_fn"] = lambda params, batch=batch: given.residuals(params, batch)
            if _trees.has_complex(params):  # or the optimizer would spend a gradient to check ours
                extras["gradient_fn"] = lambda p, batch=batch: _trees.value_and_gradient(
                    loss, p, batch
                )[1]
        if problem.gradient is None:
            finite = jnp.isfinite(value)
        else:
            gradient = self.sizes.averaged(problem, problem.gradient)
            grad = gradient(params, batch)
            extras["gradient_fn"] = lambda p, batch=batch: gradient(p, batch)

        updates, new_state = self.update(grad, state, params, grad=grad, **extras)
        params = optax.apply_updates(params, updates)
        calls = _cost(state, new_state, self.sizes.at(count))
        return Step(params, new_state, calls, finite & jnp.isfinite(_trees.squared_norm(params)))

    def _draw(self, key: jax.Array, count: jax.Array, *, for_pairs: bool) -> PyTree:
        """A pair reads the batch again, and XLA would draw a cheap one twice."""
        draw = functools.partial(self.sizes.draw, self.problem, key, count)
        if not for_pairs or _programs.is_jit_disabled():
            return draw()
        # Only the batch's arrays are traced: its other leaves may be anything.
        traced = jax.make_jaxpr(
            lambda: [x for x in jax.tree.leaves(draw()) if _checks.is_traced(x)]
        )
        is_cheap = _jaxprs.is_plain_arithmetic(traced().jaxpr)
        return jax.tree.map(computed_once, draw()) if is_cheap else draw()

    def affordable_steps(self, keys: Keys, budget: jax.Array) -> jax.Array:
        """How many steps the budget pays for.

        This reads as a whole run, but only the counters are used, so the compiler drops the rest.
        """
        Carry = tuple[jax.Array, jax.Array, jax.Array, PyTree, PyTree]

        def pay(carry: Carry, _: None) -> tuple[Carry, None]:
            count, paid, left, params, state = carry
            step = self.step(keys.for_step(count), count, params, state)
            left = jnp.maximum(left - step.sfo_calls, -1)
            return (count + 1, paid + jnp.int32(left >= 0), left, step.params, step.state), None

        first = (jnp.int32(0), jnp.int32(0), budget, *self.start(keys))
        return lax.scan(pay, first, length=self.max_steps)[0][1]


def _cost(before: PyTree, after: PyTree, batch_size: jax.Array) -> jax.Array:
    """The oracle calls of the step between two states. optax's line searches report their own."""
    added = _trees.subtract(diagnostics(after), diagnostics(before))
    searches = [
        jnp.asarray(each.num_linesearch_steps, int) for each in parts_of(after, SearchReport)
    ]
    gradients = 1 + added.extra_gradients.astype(int) + sum(searches)
    return _counts.add(_counts.multiply(gradients, batch_size), added.other_sfo_calls.astype(int))
