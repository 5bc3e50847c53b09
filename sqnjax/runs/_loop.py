"""One run from start to finish, written so that `vmap` turns it into many in lock step.

A lane that has stopped keeps its result fixed, and the loop ends when no lane is running.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core import _trees
from sqnjax.core._control import max_over_lanes, undo_inactive_lanes, when
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs import _counts, _results
from sqnjax.runs._one_step import Keys, Stepper
from sqnjax.runs._problem import Problem
from sqnjax.runs._results import RUNNING, Runs
from sqnjax.runs._selection import best_candidate
from sqnjax.runs._until_any_stops import Position, take_steps
from sqnjax.transforms._diagnostics import diagnostics

_MOST_STEPS_AT_ONCE = 128


class _Carry(NamedTuple):
    position: Position
    candidates: PyTree | None


class Loop(NamedTuple):
    stepper: Stepper
    budget: Any  # `None` for no limit
    stop: Callable[[PyTree], jax.Array] | None
    metrics: Callable[[PyTree], PyTree] | None
    record_every: int
    num_samples: int  # behind each candidate's score, or 0 for no selection

    def run(
        self, keys: Keys, candidate_steps: jax.Array, report: Callable[[Any], None] | None
    ) -> tuple[Runs, jax.Array]:
        """Returns the run and its score. `report` hears of progress."""
        max_steps = max(self.stepper.max_steps, 1)
        report_every = max(max_steps // 100, _MOST_STEPS_AT_ONCE)

        def advance(end: Any, carry: _Carry) -> _Carry:
            moved = self._advance(keys, candidate_steps, end, carry)
            if report:
                passed = moved.position.clock // report_every > carry.position.clock // report_every
                when(passed, lambda _: report(report_every / max_steps), None)
            return moved

        advance_until = functools.partial(_repeat_until, advance)
        carry, history = self._start(keys, candidate_steps), None
        if self.metrics is None:
            carry = advance_until(max_steps, carry)
        else:
            carry, history = self._recorded(self.metrics, advance_until, carry)
        if report:
            report(1 - carry.position.clock // report_every * report_every / max_steps)
        return self._select(keys, carry.position.run._replace(history=history), carry.candidates)

    def resume(self, keys: Keys, position: Position, end: jax.Array) -> Position:
        """Goes on until the clock reads `end`. Unlike `run`, a lane that stops keeps its state."""

        def advance(end: Any, carry: _Carry) -> _Carry:
            old, new = carry.position, self._advance(keys, end[None], end, carry).position
            state = undo_inactive_lanes(old.run.status == RUNNING, new.state, old.state)
            return _Carry(new._replace(state=state), None)

        return _repeat_until(advance, end, _Carry(position, None)).position

    def _start(self, keys: Keys, candidate_steps: jax.Array) -> _Carry:
        (params, state), steps = self.stepper.start(keys), jnp.int32(0)
        status = self._status(params, steps, candidate_steps.max())
        run = Runs(
            params, steps, jnp.zeros((), int), status, diagnostics(state.optimizer), history=None
        )
        several = len(candidate_steps) > 1
        candidates = jax.vmap(lambda _: params)(candidate_steps) if several else None
        return _Carry(Position(steps, state, run), candidates)

    def _advance(self, keys: Keys, candidate_steps: jax.Array, end: Any, carry: _Carry) -> _Carry:
        """Steps no further than the next candidate of any lane."""
        position, candidates = carry
        ahead = candidate_steps > position.clock
        if candidates is not None:
            end = -max_over_lanes(jnp.max(-candidate_steps, where=ahead, initial=-end))
        position = take_steps(
            self.stepper,
            keys,
            position,
            end=end,
            longest=min(_MOST_STEPS_AT_ONCE, self.record_every),
            budget=self.budget,
            judge=functools.partial(self._status, last=candidate_steps.max()),
        )
        if candidates is not None:
            follow = jax.vmap(_trees.where, in_axes=(0, None, 0))
            candidates = follow(ahead, position.run.params, candidates)
        return _Carry(position, candidates)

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

    def _recorded(
        self,
        metrics: Callable[[PyTree], PyTree],
        advance_until: Callable[[Any, _Carry], _Carry],
        carry: _Carry,
    ) -> tuple[_Carry, History]:
        Recording = tuple[jax.Array, History, _Carry]

        def record(carry: _Carry) -> History:
            run = carry.position.run
            return History(run.steps, run.sfo_calls, metrics(run.params))

        def stride(recording: Recording) -> Recording:
            index, history, carry = recording
            clock = carry.position.clock
            left = self.stepper.max_steps - clock
            carry = advance_until(clock + jnp.minimum(self.record_every, left), carry)
            return index + 1, _results.write_record(history, index + 1, record(carry)), carry

        length = -(-self.stepper.max_steps // self.record_every) + 1
        first = (jnp.int32(0), _results.blank_history(record(carry), length), carry)
        index, history, carry = lax.while_loop(lambda r: _any_running(r[2]), stride, first)
        return carry, _results.repeat_last(history, index)

    def _select(self, keys: Keys, run: Runs, candidates: PyTree | None) -> tuple[Runs, jax.Array]:
        if not self.num_samples:
            return run, jnp.zeros(())
        if candidates is None:
            candidates = jax.tree.map(lambda leaf: leaf[None], run.params)
        assert isinstance(self.stepper.problem, Problem)
        params, score = best_candidate(
            self.stepper.problem, candidates, keys.validation, self.num_samples
        )
        calls = _counts.add(run.sfo_calls, self.num_samples * len(jax.tree.leaves(candidates)[0]))
        score = jnp.where(run.status == Status.DIVERGED, jnp.inf, score)
        return run._replace(params=params, sfo_calls=calls), score


def _repeat_until(advance: Callable[[Any, _Carry], _Carry], end: Any, carry: _Carry) -> _Carry:
    def going(carry: _Carry) -> jax.Array:
        return _any_running(carry) & (carry.position.clock < end)

    return lax.while_loop(going, functools.partial(advance, end), carry)


def _any_running(carry: _Carry) -> jax.Array:
    return max_over_lanes(carry.position.run.status == RUNNING)
