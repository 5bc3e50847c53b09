"""Times one piece of work, ours and then its baseline, and prints the figures as JSON."""

import argparse
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from threadpoolctl import threadpool_limits

import sqnjax
from experiments import common, textbook
from sqnjax.paper._machine import count_cores

OPTIMIZERS = {"sgd": optax.sgd, "scbb": sqnjax.scbb, "sdbfgs": sqnjax.sdbfgs}
SVM_STEP = 0.03  # about what Table 2's rule gives


def hand_written(problem: Any, tx: Any, steps: int, seeds: int) -> Callable[[], Any]:
    """The loop that `run` replaces. It has no stopping, status or counting."""
    tx = optax.with_extra_args_support(tx)

    def one_seed(key: jax.Array) -> jax.Array:
        def step(carry: Any, key: jax.Array) -> Any:
            x, state = carry
            batch = problem.sample(key, 5)
            grad = problem.gradient(x, batch)
            extras = {"gradient_fn": problem.gradient, "batch": batch, "grad": grad}
            updates, state = tx.update(grad, state, x, **extras)
            return (x + updates, state), None

        x = problem.init(key)
        return jax.lax.scan(step, (x, tx.init(x)), jax.random.split(key, steps))[0][0]

    compiled, keys = jax.jit(jax.vmap(one_seed)), jax.random.split(jax.random.key(0), seeds)
    return lambda: compiled(keys)


def textbook_seconds_per_step(loop: Callable[[int], int], steps: int) -> float:
    """Every step costs the same, so half a second of them is timed, on the better thread count."""
    rates = []
    for threads in {1, count_cores()}:
        with threadpool_limits(threads):
            count = int(
                np.clip(0.5 * 2 / common.best_time(lambda: loop(2), patience=0)[1], 3, steps)
            )
            taken, seconds, _ = common.best_time(lambda count=count: loop(count), patience=0.8)
        rates.append(seconds / taken)
    return min(rates)


def measure(case: argparse.Namespace) -> dict[str, float]:
    mesh, key = common.configure(case.devices), jax.random.key(0)
    problem: Any
    if case.problem == "svm":
        problem, rate, alpha = (
            sqnjax.problems.sigmoid_svm(key, case.n),
            SVM_STEP,
            lambda k: SVM_STEP,
        )
        plain = textbook.svm(np.array(problem.truth), np.array(problem.start))
        options = {"output": sqnjax.RandomIterate()} if case.early else {}
    else:
        spectrum = (0.1, 1, 10, 100) if case.problem == "stiff" else (0.1, 1)
        problem = sqnjax.problems.noisy_quadratic(key, case.n, spectrum=spectrum)
        rate, alpha = sqnjax.harmonic_schedule(100, 1000), lambda k: 100 / (1000 + k)
        plain = textbook.quadratic(
            np.array(problem.diagonal), np.array(problem.b), 0.01 * case.early
        )
        options = {"batch_size": 5} | ({"stop": problem.within(0.01)} if case.early else {})
    tx = OPTIMIZERS[case.method](rate)

    with threadpool_limits(1):  # as `sqnjax reproduce` sets it
        runs, seconds, compile_seconds = common.best_time(
            lambda: sqnjax.run(
                problem,
                tx,
                key=key,
                num_runs=case.seeds,
                max_steps=case.steps,
                mesh=mesh,
                **options,
            )
        )
        assert not (runs.status == sqnjax.Status.DIVERGED).any()
        steps = int(runs.steps.sum())
        figures = {
            "seconds": seconds,
            "steps": steps,
            "compile": compile_seconds,
            "megabytes": common.peak_megabytes(),
        }
        if case.baseline == "scan":
            figures["baseline"] = common.best_time(
                hand_written(problem, tx, case.steps, case.seeds)
            )[1]
    if case.baseline == "textbook":
        loop = getattr(textbook, case.method)
        figures["baseline"] = steps * textbook_seconds_per_step(
            lambda count: loop(plain, alpha, count), case.steps
        )
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=OPTIMIZERS)
    parser.add_argument("problem", choices=["quadratic", "stiff", "svm"])
    for name in ("n", "steps", "seeds", "early", "devices"):
        parser.add_argument(name, type=int)
    parser.add_argument("baseline", choices=["textbook", "scan", "none"])
    print(json.dumps(measure(parser.parse_args())))
