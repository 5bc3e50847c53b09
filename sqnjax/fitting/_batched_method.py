"""For many parameters: rounds of variance-reduced L-BFGS, each kept or rolled back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._arrays import Array, choose, namespace, norm, update_if
from sqnjax.core._snapshot import Snapshot
from sqnjax.core._types import PyTree
from sqnjax.curvature import CurvatureModel, scaled_lbfgs
from sqnjax.fitting import _krylov, _stopping
from sqnjax.fitting._constraints import Face, held_at
from sqnjax.fitting._descent import search
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._flat_loss import FlatLoss
from sqnjax.fitting._inner_loop import InnerLoop, run_inner_loop
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._point import Move, Point
from sqnjax.fitting._projected_descent import projected_search, restricted_pair
from sqnjax.fitting._region import Region
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._rules import Rounds, Rules
from sqnjax.fitting._run import Run
from sqnjax.fitting._stopping import Check
from sqnjax.runtime import _programs

_FAILURES_AT_ROUND_OFF, _MOST_FAILURES = 3, 25


class BatchedState(NamedTuple):
    curvature: PyTree
    check: Check
    failures: Array  # rounds in a row
    due: Array  # whether the next step is a Newton step, which checks the answer
    blocked: Array = None  # the coordinates that Newton steps in a row have brought to an edge


Both = tuple[Run, BatchedState]


class BatchedMethod(NamedTuple):
    objective: Objective
    rules: Rules
    rounds: Rounds
    key: jax.Array

    def start(self, run: Run) -> Both:
        xp, point = namespace(run.point.x), run.point
        # A full step would move x by its own length, or by 1 if that is more.
        gamma = norm(point.gradient) / xp.maximum(norm(point.x), 1)
        state = BatchedState(
            curvature=_programs.call(
                _start_curvature, self.rounds, point.x, xp.where(gamma > 0, gamma, 1)
            ),
            check=Check.none(point),
            failures=xp.int32(0),
            due=gamma == 0,
        )
        if self.objective.loss.constraints is not None:
            state = state._replace(blocked=xp.zeros_like(point.x, bool))
        run = run._replace(learning_rate=xp.asarray(self.rounds.learning_rate, point.x.dtype))
        return self.rules.apply_limits(run, self.objective.rows.total), state

    def step(self, run: Run, state: BatchedState) -> Both:
        checks = state.due & (self._affordable_products(run) >= _krylov.LEAST_PRODUCTS)
        # With no way to check the answer, rounds that gain nothing would only use up the budget.
        run = run.end_if(
            ~checks & state.due & (state.failures >= _FAILURES_AT_ROUND_OFF), Ending.BUDGET
        )
        both = update_if(checks, self._newton_step, (run, state))
        run, state = update_if(~checks & run.going, self._round, both)
        return self.rules.apply_limits(run, self.objective.rows.total), state

    def apply_limits(self, run: Run, state: BatchedState) -> Run:
        return self.rules.apply_limits(run, self.objective.rows.total)

    def conclude(self, run: Run, state: BatchedState) -> Run:
        return run

    def identify(self, run: Run, state: BatchedState) -> list[Array]:
        return self.objective.values_between(run.first.x, run.point.x)

    def _round(self, both: Both) -> Both:
        run, state = both
        xp, here, total = namespace(run.point.x), run.point, self.objective.rows.total
        limits = _stopping.resolution(self.objective, run, here)
        constraints, rows = (
            self.objective.loss.constraints,
            self.objective.rows_for_round(run.steps),
        )
        face = None if constraints is None else constraints.face(here)
        budget = self.rules.max_sfo_calls - total - run.sfo_calls
        settings = self.objective.loss, rows, self.rounds, self.key, budget, limits.round_off
        loop = _programs.call(_inner_loop, *settings, run, face, state.curvature)
        curvature, loop = loop.curvature, jax.tree.map(xp.asarray, loop._replace(curvature=None))
        judged = ~loop.blown_up
        unjudged = Point(loop.x, xp.full_like(here.value, xp.inf), loop.gradient)
        if face is not None:
            unjudged = unjudged._replace(smooth=loop.gradient - face.tilt)
        end = update_if(judged, lambda end: self.objective.point(end.x, total), unjudged)

        # Once the loss is too coarse to tell two points apart, the gradient still can.
        tied = end.value <= xp.minimum(here.value + limits.round_off, run.first.value)
        kept = (end.value < here.value) | (tied & (norm(end.gradient) < norm(here.gradient)))
        kept &= xp.isfinite(end.value + norm(end.gradient))
        point = choose(kept, end, here)
        # Kept or not, the round gives one more pair for free.
        pair = end.x - here.x, end.gradient - here.gradient
        if face is not None:
            pair = restricted_pair(pair[0], end.smooth - here.smooth)
        curvature, gain = _programs.call(
            _absorb, self.rounds, curvature, (*pair, loop.bs), point.gradient
        )
        run = choose(judged, run.move_to(point), run).spend(loop.sfo_calls + judged * total)
        run = run._replace(
            steps=run.steps + loop.steps,
            learning_rate=self.rounds.next_learning_rate(run.learning_rate, kept),
        )

        failures, gain = xp.where(kept, 0, state.failures + 1), xp.asarray(gain)
        finished = (gain <= limits.target / 100) & (self.rules.tolerance is None)
        rounded = (gain <= limits.negligible) | (
            gain <= self.objective.eps**1.5 * abs(run.first.value)
        )
        exhausted = (failures >= _FAILURES_AT_ROUND_OFF) & rounded
        due = finished | exhausted | (failures >= _MOST_FAILURES)
        if face is not None:
            # A penalty slopes along directions with no curvature, where pairs inflate the model.
            inflated = (failures >= 2) & (gain > run.first.value - point.value) & ~rounded
            curvature = update_if(
                inflated, functools.partial(_programs.call, _without_pairs), curvature
            )
        return run, state._replace(curvature=curvature, failures=failures, due=due)

    def _newton_step(self, both: Both) -> Both:
        run, state = both
        objective, xp, here = self.objective, namespace(run.point.x), run.point
        total, eps = objective.rows.total, objective.eps

        def learned(vector: Array) -> Array:
            return xp.asarray(_programs.call(_precondition, self.rounds, state.curvature, vector))

        def aims(run: Run) -> tuple[Array, Array]:
            negligible = _stopping.resolution(objective, run, here).negligible
            return negligible, max(eps**2 / 16, 1e-22) * xp.maximum(abs(here.value), negligible)

        constraints, evaluate = (
            objective.loss.constraints,
            functools.partial(objective.point, size=total),
        )
        held, to_edge = held_at(None, here), xp.zeros_like(here.x)
        search_from: Callable[..., Move] = functools.partial(search, evaluate)
        if constraints is not None:
            face = constraints.face(here)
            near, to_edge = face.nearly_held(here, -learned(here.gradient))
            held, to_edge = face.held | near | state.blocked, to_edge * ~state.blocked
            search_from = functools.partial(projected_search, evaluate, constraints, face.box)
        run, direction, findings, products = _krylov.newton_step(
            functools.partial(objective.products, here.x, size=total),
            learned,
            run,
            aims,
            eps,
            max_products=self._affordable_products(run),
            held=held,
        )
        findings = findings._replace(gain=findings.gain - here.gradient @ to_edge)
        run = run.spend(products * objective.loss.product_cost(1) * total)
        limits = _stopping.resolution(objective, run, here)
        move = search_from(
            here,
            direction + to_edge,
            round_off=limits.round_off,
            max_evaluations=self.rules.affordable(run, total),
        )
        run = run.spend(move.evaluations * total)._replace(steps=run.steps + 1)
        run = choose(move.end.value <= run.first.value, run.move_to(move.end), run)

        def review(both: tuple[Run, Check]) -> tuple[Run, Check]:
            region = Region.around(here.x)
            return _stopping.review(objective, self.rules, *both, findings, move, region)

        # Rounds take over again only where the loss is still falling visibly.
        due, conclusive = here.value - run.point.value <= 1e3 * limits.round_off, xp.bool_(True)
        if constraints is not None:
            # A step that meets an edge is repeated with that held, until one reaches the minimum
            # of its face. Releasing sooner would zigzag.
            arrived = (face.box.reach(move.end.x, direction) <= 0) & (
                findings.gain > limits.negligible
            )
            conclusive = ~arrived.any() & ~(state.blocked & (here.gradient != 0)).any()
            due |= ~conclusive
            state = state._replace(blocked=(state.blocked | arrived) & arrived.any())
        run, check = update_if(conclusive, review, (self.rules.apply_tolerance(run), state.check))
        rate = xp.maximum(run.learning_rate, self.rounds.learning_rate)
        state = state._replace(check=check, failures=xp.int32(0), due=due)
        return run._replace(learning_rate=rate), state

    def _affordable_products(self, run: Run) -> Array:
        """It leaves enough for the step that follows them."""
        cost = self.objective.loss.product_cost(1) * self.objective.rows.total
        return self.rules.affordable(run, cost) - 1


def _model(rounds: Rounds, initial_curvature: Any = 1.0) -> CurvatureModel:
    pairs_per_round = rounds.snapshot_every // rounds.pair_every + 1
    return scaled_lbfgs(
        memory_size=rounds.memory_size,
        rescale_every=pairs_per_round,
        initial_curvature=initial_curvature,
    )


def _start_curvature(rounds: Rounds, x: jax.Array, gamma: jax.Array) -> PyTree:
    return _model(rounds, gamma).init(x)


def _without_pairs(curvature: PyTree) -> PyTree:
    return curvature._replace(memory=jax.tree.map(jnp.zeros_like, curvature.memory))


def _precondition(rounds: Rounds, curvature: PyTree, vector: jax.Array) -> jax.Array:
    return _model(rounds).precondition(curvature, vector)


def _absorb(
    rounds: Rounds, curvature: PyTree, pair: tuple[jax.Array, ...], gradient: jax.Array
) -> tuple[PyTree, jax.Array]:
    """The model after the pair, and the gain that it then expects of a full step."""
    curvature = _model(rounds).absorb(curvature, *pair)[0]
    return curvature, gradient @ _precondition(rounds, curvature, gradient) / 2


def _inner_loop(
    loss: FlatLoss,
    rows: Rows,
    rounds: Rounds,
    key: jax.Array,
    budget: jax.Array,
    round_off: jax.Array,
    run: Run,
    face: Face | None,
    curvature: PyTree,
) -> InnerLoop:
    point = run.point
    return run_inner_loop(
        functools.partial(_programs.call, FlatLoss.value_and_gradient, loss),
        rows,
        rounds,
        Snapshot(point.x, point.gradient if face is None else point.smooth + face.tilt),
        _model(rounds),
        curvature,
        key=jax.random.fold_in(key, run.steps),
        learning_rate=run.learning_rate,
        budget=jnp.asarray(budget),
        round_off=round_off,
        box=None if face is None else face.box,
    )
