"""One run from start to finish, written so that `vmap` turns it into many in lock step.

The step counter is shared by all lanes, and so are the optimizer's own counters. A lane that has
stopped keeps its result fixed, and the loop ends when no lane is running.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax import _trees
from sqnjax._control import max_over_lanes, when
from sqnjax._types import PyTree
from sqnjax.runs import _results
from sqnjax.runs._results import RUNNING, History, Runs, Status
from sqnjax.runs._selection import best_candidate
from sqnjax.runs._stepper import Keys, Stepper
from sqnjax.transforms._diagnostics import diagnostics

_BLOCK = 64  # steps whose keys are made at once; singly, a key can cost more than a step


class _Carry(NamedTuple):
    clock: jax.Array
    state: PyTree
    run: Runs
    candidates: PyTree | None


class Loop(NamedTuple):
    stepper: Stepper
    budget: Any
    stop: Callable[[PyTree], jax.Array] | None
    metrics: Callable[[PyTree], PyTree] | None
    record_every: int
    num_samples: int  # behind each candidate's score, or 0 for no selection

    def run(
        self, keys: Keys, candidate_steps: jax.Array, report: Callable[[Any], None] | None
    ) -> tuple[Runs, jax.Array]:
        """Returns the run and its score. `report` hears of progress."""
        max_steps, last = self.stepper.max_steps, candidate_steps.max()
        params, state = self.stepper.start(keys)
        steps = jnp.int32(0)
        run = Runs(
            params,
            steps,
            jnp.zeros((), int),
            self._status(params, steps, last),
            diagnostics(state),
            None,
        )
        candidates = None
        if len(candidate_steps) > 1:
            candidates = jax.vmap(lambda _: params)(candidate_steps)
        carry = _Carry(steps, state, run, candidates)
        block = _BLOCK if self.metrics is None else min(_BLOCK, self.record_every)
        report_every = max(max_steps // 100, block)

        def step_block(end: Any, carry: _Carry) -> _Carry:
            first = carry.clock
            step_keys = jax.vmap(keys.for_step)(first + jnp.arange(block, dtype=jnp.int32))

            def step(carry: _Carry) -> _Carry:
                now = jax.tree.map(lambda stack: stack[carry.clock - first], step_keys)
                return self._step(now, candidate_steps, carry)

            carry = _step_until(first + jnp.minimum(block, end - first), step, carry)
            if report:
                passed = carry.clock // report_every - first // report_every
                when(passed > 0, lambda _: report(report_every / max(max_steps, 1)), None)
            return carry

        def step_until(end: Any, carry: _Carry) -> _Carry:
            return _step_until(end, functools.partial(step_block, end), carry)

        if self.metrics is None:
            carry = step_until(max_steps, carry)
        else:
            carry = self._recorded(step_until, carry)
        if report:
            report(1 - (carry.clock - carry.clock % report_every) / max(max_steps, 1))
        return self._select(keys, carry)

    def _step(self, keys: PyTree, candidate_steps: jax.Array, carry: _Carry) -> _Carry:
        run = carry.run
        step = self.stepper.step(keys, carry.clock, run.params, carry.state)
        running = run.status == RUNNING
        paid = running & (step.sfo_calls <= self.budget - run.sfo_calls)
        params, steps = _trees.where(paid & step.finite, step.params, run.params), run.steps + paid

        status = self._status(step.params, steps, candidate_steps.max())
        status = jnp.where(
            paid, jnp.where(step.finite, status, Status.DIVERGED), Status.OUT_OF_BUDGET
        )
        run = Runs(
            params=params,
            steps=steps,
            sfo_calls=run.sfo_calls + jnp.where(paid, step.sfo_calls, 0),
            status=jnp.where(running, status, run.status).astype(jnp.int32),
            diagnostics=_trees.where(paid, diagnostics(step.state), run.diagnostics),
            history=None,
        )
        candidates = carry.candidates
        if candidates is not None:
            follow = jax.vmap(_trees.where, in_axes=(0, None, 0))
            candidates = follow(steps <= candidate_steps, params, candidates)
        return _Carry(carry.clock + 1, step.state, run, candidates)

    def _status(self, params: PyTree, steps: jax.Array, last: jax.Array) -> jax.Array:
        status = jnp.where(steps >= last, Status.OUT_OF_BUDGET, RUNNING)
        if self.stop is not None:
            met = jnp.asarray(self.stop(params))
            if met.shape != () or met.dtype != bool:
                raise TypeError(
                    f"stop(params) must return one bool, got {met.dtype}{list(met.shape)}. "
                    "Compare a number with a tolerance, as in jnp.linalg.norm(x) < 1e-3."
                )
            status = jnp.where(met, Status.CONVERGED, status)
        return status.astype(jnp.int32)

    def _recorded(self, step_until: Callable[[Any, _Carry], _Carry], carry: _Carry) -> _Carry:
        Recording = tuple[jax.Array, History, _Carry]

        def record(run: Runs) -> History:
            assert self.metrics is not None
            return History(run.steps, run.sfo_calls, self.metrics(run.params))

        def stride(recording: Recording) -> Recording:
            index, history, carry = recording
            carry = step_until(carry.clock + self.record_every, carry)
            return index + 1, _results.write_record(history, index + 1, record(carry.run)), carry

        length = -(-self.stepper.max_steps // self.record_every) + 1
        first = (jnp.int32(0), _results.blank_history(record(carry.run), length), carry)
        index, history, carry = lax.while_loop(lambda r: _any_running(r[2]), stride, first)
        return carry._replace(run=carry.run._replace(history=_results.repeat_last(history, index)))

    def _select(self, keys: Keys, carry: _Carry) -> tuple[Runs, jax.Array]:
        run, candidates = carry.run, carry.candidates
        if not self.num_samples:
            return run, jnp.zeros(())
        if candidates is None:
            candidates = jax.tree.map(lambda leaf: leaf[None], run.params)
        params, score = best_candidate(
            self.stepper.problem, candidates, keys.validation, self.num_samples
        )
        calls = run.sfo_calls + self.num_samples * len(jax.tree.leaves(candidates)[0])
        score = jnp.where(run.status == Status.DIVERGED, jnp.inf, score)
        return run._replace(params=params, sfo_calls=calls), score


def _any_running(carry: _Carry) -> jax.Array:
    return max_over_lanes(carry.run.status == RUNNING)


def _step_until(end: Any, step: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    return lax.while_loop(lambda carry: _any_running(carry) & (carry.clock < end), step, carry)
