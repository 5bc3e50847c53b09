"""The batch of each step: its size m_k, which may change, and its rows in a shuffled epoch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree, Schedule
from sqnjax.runs._problem import Problem

_SCHEDULE_BLOCK = 2**16

_SHUFFLE_ROUNDS = 24  # Each round separates two given rows with a chance of a half.


class _Mixture(NamedTuple):
    """A batch whose size is traced: the union of one batch per binary digit of that size."""

    key: jax.Array
    size: jax.Array


class BatchSizes(NamedTuple):
    schedule: Schedule | None
    largest: int

    def at(self, step: jax.Array) -> jax.Array:
        if self.schedule is None:
            return jnp.asarray(self.largest, int)
        return jnp.clip(jnp.ceil(self.schedule(step)).astype(int), 1, self.largest)

    def draw(self, problem: Any, key: jax.Array, step: jax.Array) -> PyTree:
        if self.schedule is None:
            return problem.sample(key, self.largest)
        return _Mixture(key, self.at(step))

    def averaged(self, problem: Problem, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Extends `function(params, batch)` to everything that `draw` returns."""

        def mean(params: PyTree, batch: PyTree) -> PyTree:
            if not isinstance(batch, _Mixture):
                return function(params, batch)

            def weighted(digit: int) -> PyTree:
                part = problem.sample(jax.random.fold_in(batch.key, digit), digit)
                return _trees.scale(digit / batch.size.astype(float), function(params, part))

            zero = _trees.zeros_like(jax.eval_shape(lambda: weighted(1)))
            parts = [
                lax.cond(batch.size & digit, lambda digit=digit: weighted(digit), lambda: zero)
                for digit in (2**power for power in range(self.largest.bit_length()))
            ]
            return jax.tree.map(lambda *terms: sum(terms), *parts)

        return mean


def plan_batches(batch_size: Any, max_steps: float, budget: float) -> tuple[BatchSizes, int]:
    """Returns the batch sizes, and the most steps that `max_steps` and the budget allow.

    A step is taken to cost only its batch.
    """
    if not callable(batch_size):
        size = _checks.whole("batch_size", batch_size)
        return BatchSizes(None, size), int(min(max_steps, budget / size))

    steps, spent, largest = 0, 0.0, 1
    while steps < max_steps and spent < budget:
        wanted = np.arange(steps, int(min(steps + _SCHEDULE_BLOCK, max_steps)), dtype=np.int32)
        sizes = _evaluate(batch_size, wanted)
        costs = spent + np.cumsum(sizes)
        sizes = sizes[: np.argmax(np.append(costs > budget, True))]
        if not (valid := (sizes >= 1) & (sizes < 2**31)).all():
            raise ValueError(
                f"batch_size({steps + valid.argmin()}) is {sizes[valid.argmin()]:g}. The schedule "
                "takes the steps done so far, from 0, and must give a size from 1 to 2³¹ − 1."
            )
        steps, spent = steps + len(sizes), costs[-1]
        largest = int(sizes.max(initial=largest))
    return BatchSizes(batch_size, largest), steps


def _evaluate(schedule: Schedule, steps: np.ndarray) -> np.ndarray:
    try:
        with jax.ensure_compile_time_eval():
            return np.ceil(np.asarray(jax.vmap(schedule)(jnp.asarray(steps)), np.float64))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "The batch_size schedule gets a traced step, and must depend on nothing else that is "
            "traced. Write it with jax.numpy, as in lambda k: jnp.minimum(1 + k, 64)."
        ) from error


def shuffled_rows(key: jax.Array, count: jax.Array, size: int, rows: int) -> jax.Array:
    """Returns the rows of step `count`. A batch may run on from one epoch into the next.

    An epoch's order is a function of its key, by the swap-or-not shuffle of Hoang, Morris and
    Rogaway (2012). So no order is sorted or stored, and a run can resume at any step.
    """
    unsigned = jax.dtypes.canonicalize_dtype(jnp.uint64)
    seen = count.astype(unsigned) * size + jnp.arange(size, dtype=unsigned)
    epoch, place = (each.astype(jnp.uint32) for each in jnp.divmod(seen, rows))
    words = jax.random.key_data(key)
    seed = _hashed(_hashed(epoch ^ words[0]) + words[1])

    def swap_or_not(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        seed, place = _hashed(carry[0] + 1), carry[1]
        total = seed % rows
        partner = jnp.where(total >= place, total - place, total + rows - place)
        swaps = _hashed(seed + _hashed(jnp.maximum(place, partner))) >> 31 == 1
        return seed, jnp.where(swaps, partner, place)

    return lax.fori_loop(0, _SHUFFLE_ROUNDS, swap_or_not, (seed, place))[1].astype(jnp.int32)


def _hashed(word: jax.Array) -> jax.Array:
    """Returns MurmurHash3's final mix of a word, which costs a tenth of Threefry."""
    word = (word ^ (word >> 16)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
