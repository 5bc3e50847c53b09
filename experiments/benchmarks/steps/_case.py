"""Times one piece of work, ours and its baseline in turns, and prints the figures as JSON."""

import argparse
import functools
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from threadpoolctl import threadpool_limits

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.peers import textbook
from sqnjax.runtime._devices import count_cores
from sqnjax.runtime._timing import timed

OPTIMIZERS = {"sgd": optax.sgd, "scbb": sqnjax.scbb, "sdbfgs": sqnjax.sdbfgs}
ROUNDS, TURN_SECONDS = 3, 1.0
SVM_STEP = 0.03  # about what Table 2's rule gives


class Work(NamedTuple):
    """One problem and its step sizes, for `run` and for the textbook loop."""

    problem: Any
    rate: Any
    options: dict[str, Any]
    plain: textbook.Problem
    plain_rate: Callable[[int], float]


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


def mean_seconds(compute: Callable[[], Any]) -> float:
    """The mean time of as many calls as fill a turn."""
    times: list[float] = []
    while sum(times) < TURN_SECONDS:
        times.append(timed(compute).seconds)
    return float(np.mean(times))


def textbook_seconds(loop: Callable[[int], int], longest: int, steps: int) -> float:
    """Every step costs the same, so a turn's worth is timed, on the better thread count."""
    rates = []
    for threads in {1, count_cores()}:
        with threadpool_limits(threads):
            first = timed(functools.partial(loop, 1)).seconds
            count = int(np.clip(TURN_SECONDS / first, 3, longest))
            seconds, taken = 0.0, 0
            while seconds < TURN_SECONDS:
                result = timed(functools.partial(loop, count))
                seconds, taken = seconds + result.seconds, taken + result.value
        rates.append(seconds / taken)
    return steps * min(rates)


def set_up(case: argparse.Namespace) -> Work:
    if case.problem == "svm":
        svm = sqnjax.problems.sigmoid_svm(jax.random.key(0), case.n)
        plain = textbook.svm(np.array(svm.truth), np.array(svm.start))
        options = {"output": sqnjax.RandomIterate() if case.early else None}
        return Work(svm, SVM_STEP, options, plain, lambda k: SVM_STEP)
    spectrum = (0.1, 1, 10, 100) if case.problem == "stiff" else (0.1, 1)
    problem = sqnjax.problems.noisy_quadratic(jax.random.key(0), case.n, spectrum=spectrum)
    plain = textbook.quadratic(np.array(problem.diagonal), np.array(problem.b), 0.01 * case.early)
    options = {"batch_size": 5, "stop": problem.within(0.01) if case.early else None}
    rate = sqnjax.harmonic_schedule(100, 1000)
    return Work(problem, rate, options, plain, lambda k: 100 / (1000 + k))


def measure(case: argparse.Namespace) -> dict[str, Any]:
    use_float64()
    work = set_up(case)
    tx = OPTIMIZERS[case.method](work.rate)
    options = {"num_runs": case.seeds, "max_steps": case.steps, **work.options}
    run = functools.partial(sqnjax.run, work.problem, tx, **options)
    ours = functools.partial(jax.jit(run) if case.jit else run, key=jax.random.key(0))

    began = time.perf_counter()
    runs, first_seconds, _ = timed(ours)
    first_call = time.perf_counter() - began
    assert not (runs.status == sqnjax.Status.DIVERGED).any()
    steps = int(runs.steps.sum())
    scan = hand_written(work.problem, tx, case.steps, case.seeds)
    began = time.perf_counter()
    if case.baseline == "scan":
        jax.block_until_ready(scan())
    scans_first_call = time.perf_counter() - began
    loop = functools.partial(getattr(textbook, case.method), work.plain, work.plain_rate)
    baseline = {
        "textbook": lambda: textbook_seconds(loop, case.steps, steps),
        "scan": lambda: mean_seconds(scan),
    }[case.baseline]

    # The two take turns, so that both meet the same load on the machine.
    rounds = [(first_seconds, baseline())] if first_seconds > 5 else []
    rounds += [(mean_seconds(ours), baseline()) for _ in range(ROUNDS - len(rounds))]
    theirs_first = scans_first_call if case.baseline == "scan" else rounds[0][1]
    return {
        "ratios": [theirs / seconds for seconds, theirs in rounds],
        "first_ratio": theirs_first / first_call,
        "steps": steps,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=OPTIMIZERS)
    parser.add_argument("problem", choices=["quadratic", "stiff", "svm"])
    for name in ("n", "steps", "seeds", "early", "jit"):
        parser.add_argument(name, type=int)
    parser.add_argument("baseline", choices=["textbook", "scan"])
    print(json.dumps(measure(parser.parse_args())))
