"""Seconds that a first call takes beyond a second one.

Given the folder of another checkout, it takes turns with that, and only prints the two.
"""

import json
import os
import subprocess
import sys
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax

TURNS = 3


def logit(w: jax.Array, batch: Any) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()


def table() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x = random.normal(size=(500, 10))
    return x, np.asarray(x[:, 0] > random.logistic(size=500), float)


def under_jit() -> Callable[[], Any]:
    fit, data = jax.jit(lambda data: sqnjax.minimize(logit, np.zeros(10), data)), table()
    return lambda: fit(data)


def expectation() -> Callable[[], Any]:
    def sample(key: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        draws = jax.random.normal(key, (size, 11))
        return draws[:, 1:], jnp.asarray(draws[:, 1] > draws[:, 0], float)

    problem = sqnjax.Problem(init=lambda key: jnp.zeros(10), sample=sample, loss=logit)
    return lambda: sqnjax.minimize_expectation(problem, key=jax.random.key(0), tolerance=1e-3)


def dense_bfgs() -> Callable[[], Any]:
    key = jax.random.key(0)
    problem = sqnjax.problems.noisy_quadratic(key, 500, spectrum=(0.1, 1, 10))
    tx = sqnjax.sdbfgs(0.05)
    return lambda: sqnjax.run(problem, tx, key=key, num_runs=2, batch_size=5, max_steps=600).params


CASES = {
    "`minimize` under `jit`": under_jit,
    "`minimize_expectation`": expectation,
    "`run` with `sdbfgs`": dense_bfgs,
}


def measure(case: str) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    solve = CASES[case]()
    first, second = timeit.repeat(lambda: jax.block_until_ready(solve()), number=1, repeat=2)
    return [first - second, second]


def in_checkout(folder: str, case: str) -> list[float]:
    """As a script, so that the library is that folder's, which need not have this harness."""
    command, environment = [sys.executable, "-P", __file__, "", case], {"PYTHONPATH": folder}
    done = subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def main(other: str | None = None) -> None:
    from experiments.harness.publishing import markdown, publish
    from experiments.harness.records import ROOT

    rows, folders = [], {"": str(ROOT)} | ({" there": other} if other else {})
    for case in CASES:
        turns = [[in_checkout(each, case) for each in folders.values()] for _ in range(TURNS)]
        rows.append({"Call": case})
        for where, (compiling, later) in zip(folders, np.median(turns, axis=0), strict=True):
            rows[-1] |= {
                f"Compiling{where}, s": f"{compiling:.1f}",
                f"Compiled{where}, s": f"{later:.2g}",
            }
    print(markdown(rows)) if other else publish("compiling", rows)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(*sys.argv[1:])
