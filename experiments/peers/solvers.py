"""`minimize` and its peers, each run for the same number of epochs from the same starts."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import sqnjax
from experiments.harness.measuring import best_of
from experiments.problems.tasks import Task
from sqnjax.data._slicing import mean_over_rows
from sqnjax.runtime._timing import timed

EPOCHS, SEEDS, RECORDS = 100, 5, 20


class Trace(NamedTuple):
    """One seed. The loss is on all the training data, and measuring it is off the clock."""

    epochs: list[float]
    losses: list[float]
    seconds: float
    accuracy: float
    setting: str = ""


def seed_keys() -> jax.Array:
    return jax.random.split(jax.random.key(0), SEEDS)


@functools.partial(jax.jit, static_argnums=0)
def _value_and_grad(loss: Callable, params: Any, data: Any) -> Any:
    return mean_over_rows(lambda chunk: jax.value_and_grad(loss)(params, chunk), data)


@functools.partial(jax.jit, static_argnums=0)
def _value(loss: Callable, params: Any, data: Any) -> jax.Array:
    return mean_over_rows(lambda chunk: loss(params, chunk), data)


def _trace(
    task: Task, epochs: Any, losses: Any, seconds: float, params: Any, setting: str = ""
) -> Trace:
    epochs, losses = np.asarray(epochs, float).tolist(), np.asarray(losses, float).tolist()
    return Trace(epochs, losses, seconds, float(task.accuracy(params, task.test)), setting)


def _starts(task: Task) -> list[Any]:
    """A linear model starts at zero, so for a deterministic solver one seed stands for all."""
    starts = [task.start(key) for key in seed_keys()]
    random = (ravel_pytree(starts[0])[0] != ravel_pytree(starts[1])[0]).any()
    return starts if random else starts[:1]


def minimize(task: Task) -> list[Trace]:
    traces = []
    for key in seed_keys():
        call = functools.partial(
            sqnjax.minimize, task.loss, task.start(key), task.train, key=key, max_epochs=EPOCHS
        )
        fit, seconds, _ = timed(call)
        epochs, losses = fit.history.sfo_calls / task.rows, fit.history.metrics["loss"]
        traces.append(_trace(task, epochs, losses, seconds, fit.params))
    return traces


def tuned(task: Task, factory: Callable[..., Any], first_rate: float, cost: float) -> list[Trace]:
    """Cosine decay from the best rate, at `cost` gradients a step.

    The grid of rates has steps of √10, and is extended until the best is inside it. On small data
    all seeds search it, and otherwise one. On a nonconvex task, all seeds then choose between the
    best rate and its better neighbour.
    """
    batch = 64 if task.rows < 10**5 else 1024
    steps = int(EPOCHS * task.rows / (batch * cost))
    problem = sqnjax.problems.finite_sum(task.loss, task.start, task.train)
    loss = jax.tree_util.Partial(functools.partial(_value, task.loss), data=task.train)

    @functools.cache
    def compare(power: int, seed: int) -> tuple[dict[str, Any], sqnjax.Runs]:
        optimizer = factory(optax.cosine_decay_schedule(first_rate * 10 ** (power / 2), steps))
        options = {"batch_size": batch, "max_steps": steps, "record_every": steps // RECORDS}
        result = sqnjax.compare(
            problem,
            {"": optimizer},
            metric=loss,
            metrics=_identity,
            key=seed_keys()[seed],
            num_runs=1,
            **options,
        )
        return result.table[0], jax.tree.map(lambda leaf: leaf[0], result.runs[0])

    def badness(power: int, seeds: int = SEEDS if task.rows < 1000 else 1) -> float:
        losses = [compare(power, seed)[0]["mean"] for seed in range(seeds)]
        return np.nan_to_num(np.mean(losses), nan=np.inf)

    best = best_of(range(-6, 7), badness)
    if not task.convex:  # where seeds differ most
        neighbour = min(best - 1, best + 1, key=badness)
        best = min(best, neighbour, key=lambda power: badness(power, SEEDS))

    traces = []
    for row, run in (compare(best, seed) for seed in range(SEEDS)):
        epochs, losses = run.history.sfo_calls / task.rows, jax.lax.map(loss, run.history.metrics)
        setting = f"rate {first_rate * 10 ** (best / 2):.1g}"
        traces.append(_trace(task, epochs, losses, row["seconds"], run.params, setting))
    return traces


def _identity(params: Any) -> Any:
    return params


def scipy_lbfgs(task: Task, memory: int, epochs: int = EPOCHS, start: Any = None) -> list[Trace]:
    starts = [start] if start else _starts(task)
    return [_scipy_lbfgs(task, each, memory, epochs) for each in starts]


def _scipy_lbfgs(task: Task, start: Any, memory: int, epochs: int) -> Trace:
    x, unravel = ravel_pytree(start)
    flat = jax.jit(lambda x, data: ravel_pytree(_value_and_grad(task.loss, unravel(x), data))[0])
    seen: list[tuple[float, np.ndarray]] = []

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.array(flat(x, task.train))
        seen.append((both[0], x.copy()))
        return both[0], both[1:]

    options = {"maxcor": memory, "maxfun": epochs, "maxiter": epochs, "ftol": 0, "gtol": 1e-12}
    solve = functools.partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B", options=options)
    seconds = timed(lambda: solve(evaluate, x).fun).seconds
    kept = seen[:epochs]  # SciPy finishes its line search past the budget
    losses = np.fmin.accumulate([loss for loss, _ in kept])
    seconds *= len(kept) / len(seen)
    best = unravel(min(kept, key=lambda pair: pair[0])[1])
    return _trace(task, 1 + np.arange(len(kept)), losses, seconds, best, f"memory {memory}")


def optax_lbfgs(task: Task, memory: int, limit: int = EPOCHS) -> list[Trace]:
    tx = optax.lbfgs(memory_size=memory)

    @jax.jit
    def step(params: Any, state: Any, data: Any) -> Any:
        @jax.custom_vjp
        def value_fn(params: Any) -> jax.Array:
            return _value(task.loss, params, data)

        # The same chunked pass as everyone else's, which is faster than one over the whole array.
        value_fn.defvjp(
            lambda params: _value_and_grad(task.loss, params, data),
            lambda grad, c: (optax.tree.scale(c, grad),),
        )
        value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=value_fn)
        return optax.apply_updates(params, updates), state

    def solve(params: Any) -> Trace:
        state, seconds = tx.init(params), 0.0
        epochs, losses = [1], [float(_value(task.loss, params, task.train))]
        while True:
            (new, state), spent, _ = timed(functools.partial(step, params, state, task.train))
            total = epochs[-1] + max(int(optax.tree.get(state, "num_linesearch_steps")), 1)
            loss = float(optax.tree.get(state, "value"))
            if total > limit or not loss < losses[-1]:
                return _trace(task, epochs, losses, seconds, params, f"memory {memory}")
            params, seconds = new, seconds + spent
            epochs.append(total)
            losses.append(loss)

    return [solve(start) for start in _starts(task)]


def saga(task: Task) -> list[Trace]:
    """At C = 1, scikit-learn's objective is the task's. Only the end of its path is known."""
    traces, (x, y) = [], map(np.asarray, task.train)
    for seed in range(SEEDS):
        model = LogisticRegression(solver="saga", max_iter=EPOCHS, tol=1e-9, random_state=seed)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            seconds = timed(lambda model=model: model.fit(x, y).coef_).seconds
        params = [{"w": jnp.squeeze(model.coef_.T), "b": jnp.squeeze(model.intercept_)}]
        loss = _value(task.loss, params, task.train)
        traces.append(_trace(task, model.n_iter_, [loss], seconds, params))
    return traces
