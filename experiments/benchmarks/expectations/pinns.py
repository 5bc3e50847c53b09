"""Physics-informed networks: `minimize_expectation` and `ssbroyden` untuned, against tuned peers.

With equations as arguments, this measures only those and publishes nothing.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import ssbroyden_optimistix

import sqnjax
from experiments.benchmarks.expectations.gauss_newton import tuned_adam
from experiments.harness.measuring import best_of, use_float64
from experiments.harness.publishing import publish
from experiments.harness.records import remembered
from experiments.problems import pdes
from experiments.problems.pdes import EQUATIONS, Equation
from sqnjax.runtime._timing import timed

CALLS, SEEDS = 3_000_000, 3
LOOP_BATCH, LOOP_STEPS = 256, 5


def start_and_key(seed: int) -> tuple[Any, jax.Array]:
    start_key, key = jax.random.split(jax.random.key(seed))
    return pdes.network(start_key), key


def ours(equation: Equation, seed: int, callback: Any = None, squares: bool = False) -> Any:
    start, key = start_and_key(seed)
    options = {"key": key, "max_sfo_calls": CALLS, "callback": callback}
    return sqnjax.minimize_expectation(equation.problem(start, squares=squares), **options).params


@functools.cache
def _optax_loop(equation: Equation) -> Callable[..., Any]:
    tx = sqnjax.ssbroyden()

    def on_batch(carry: Any) -> Any:
        params, state, key, batches = carry
        points = equation.sample(jax.random.fold_in(key, batches), LOOP_BATCH)
        value_fn = functools.partial(equation.loss, points=points)

        def step(_: int, carry: Any) -> Any:
            params, state, value, grad = carry
            extras = {"value": value, "grad": grad, "value_fn": value_fn}
            updates, state = tx.update(grad, state, params, **extras)
            return optax.apply_updates(params, updates), state, state.value, state.grad

        first = params, state, *jax.value_and_grad(value_fn)(params)
        return *jax.lax.fori_loop(0, LOOP_STEPS, step, first)[:2], key, batches + 1

    def loop(params: Any, key: jax.Array) -> Any:
        def has_budget(carry: Any) -> jax.Array:
            gradients = carry[3] + sqnjax.diagnostics(carry[1]).extra_gradients
            return (gradients + 1 + 20 * LOOP_STEPS) * LOOP_BATCH <= CALLS

        return jax.lax.while_loop(has_budget, on_batch, (params, tx.init(params), key, 0))[0]

    return jax.jit(loop)


def optax_loop(equation: Equation, seed: int) -> Any:
    return _optax_loop(equation)(*start_and_key(seed))


def muon(equation: Equation, seed: int, rate_power: int, batch_power: int) -> Any:
    (start, key), batch = start_and_key(seed), int(128 * 4.0**batch_power)
    rate = optax.cosine_decay_schedule(0.01 * 10 ** (rate_power / 2), CALLS // batch)
    tx = optax.contrib.muon(rate)
    runs = sqnjax.run(equation.problem(start), tx, key=key, batch_size=batch, max_sfo_calls=CALLS)
    return jax.tree.map(lambda leaf: leaf[0], runs.params)


def fixed_points(equation: Equation, seed: int, size_power: int) -> Any:
    (start, key), size = start_and_key(seed), int(1024 * 2.0**size_power)
    solver, points = ssbroyden_optimistix.SSBroyden(rtol=0.0, atol=0.0), equation.sample(key, size)
    options = {"max_steps": CALLS // size, "throw": False}
    return optimistix.minimise(equation.loss, solver, start, points, **options).value


# Each solver, and how many settings it has to tune.
SOLVERS: dict[str, tuple[Callable[..., Any], int]] = {
    "minimize_expectation": (ours, 0),
    "ssbroyden": (optax_loop, 0),
    "Muon": (muon, 2),
    "ssbroyden-optimistix": (fixed_points, 1),
}


def error(name: str, solver: str, seed: int, setting: tuple[int, ...]) -> float:
    def measure() -> float:
        found = SOLVERS[solver][0](EQUATIONS[name], seed, *setting)
        return float(np.nan_to_num(EQUATIONS[name].error(found), nan=np.inf))

    label = "_".join(map(str, (name, solver, CALLS, seed, *setting)))
    return remembered("pinns", label, measure, peer=SOLVERS[solver][1] > 0)


def tuned(name: str, solver: str) -> tuple[int, ...]:
    """Each setting in turn, by the true error on the first seed."""
    count = SOLVERS[solver][1]
    chosen: tuple[int, ...] = ()
    for index in range(count):
        rest = (0,) * (count - index - 1)
        best = best_of(
            range(-2, 4), lambda p, a=chosen, b=rest: error(name, solver, 0, (*a, p, *b))
        )
        chosen = (*chosen, best)
    return chosen


def error_row(name: str) -> dict[str, str]:
    medians = {
        solver: np.median([error(name, solver, seed, tuned(name, solver)) for seed in range(SEEDS)])
        for solver in SOLVERS
    } | {"Adam": tuned_adam(name)}
    best = medians.pop("minimize_expectation")
    cells = {solver: f"{median:.1e} ({median / best:.3g}×)" for solver, median in medians.items()}
    return {"Equation": name, "minimize_expectation": f"**{best:.1e}**", **cells}


def seconds_to_error(equation: Equation, rival: Callable[[], Any], squares: bool) -> dict[str, str]:
    """To the rival's final error. Each solver's compilation is counted, and then taken off."""
    jax.clear_caches()
    peer = timed(rival)
    target, checking, next_check = equation.error(peer.value), 0.0, 0
    arrived = False

    def check(fit: sqnjax.Fit) -> bool:
        nonlocal checking, next_check, arrived
        if fit.sfo_calls >= next_check:
            began, next_check = time.perf_counter(), int(fit.sfo_calls) + CALLS // 50
            arrived = equation.error(fit.params) <= target
            checking += time.perf_counter() - began
        return arrived

    _, seconds, compiling = timed(lambda: jnp.asarray(ours(equation, 0, check, squares)[0][0]))
    seconds -= checking
    first, peer_first = seconds + compiling, peer.seconds + peer.compile_seconds
    return {
        "Its error": f"{target:.1e}",
        "Its seconds": f"{peer.seconds:.1f}",
        "Ours": f"{seconds:.1f} ({seconds / peer.seconds:.2f}×)" if arrived else "never",
        "Its first call": f"{peer_first:.1f}",
        "Our first call": f"{first:.1f} ({first / peer_first:.2f}×)" if arrived else "never",
    }


def seconds_rows(rival: Callable[[str], Any], *, squares: bool) -> list[dict[str, str]]:
    return [
        {"Equation": name} | seconds_to_error(equation, functools.partial(rival, name), squares)
        for name, equation in EQUATIONS.items()
    ]


def main(names: list[str]) -> None:
    use_float64()
    rows = [error_row(name) for name in names or EQUATIONS]
    if names:
        return
    publish("pinns", rows, with_machine=False)

    def peer(name: str) -> Any:
        return fixed_points(EQUATIONS[name], 0, *tuned(name, "ssbroyden-optimistix"))

    publish("pinn_seconds", seconds_rows(peer, squares=False))
    publish("squares_seconds", seconds_rows(lambda name: ours(EQUATIONS[name], 0), squares=True))


if __name__ == "__main__":
    main(sys.argv[1:])
