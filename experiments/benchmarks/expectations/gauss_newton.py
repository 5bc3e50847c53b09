"""Physics-informed networks through `mean_squares`, and wide ones through a plain loss.

With the name of a row's problem as an argument, this measures only that and publishes nothing.
"""

import re
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import sqnjax
from experiments.harness.measuring import best_of, use_float64
from experiments.harness.publishing import publish
from experiments.harness.records import remembered
from experiments.problems.more_pdes import FLOW, INVERSE, WAVE, Task, with_network
from experiments.problems.pdes import EQUATIONS


class Row(NamedTuple):
    task: Task
    calls: int
    seeds: int
    squares: bool = True


ROWS = {
    **{name: Row(with_network(each, 16), 3_000_000, 3) for name, each in EQUATIONS.items()},
    "Kovasznay's flow (held out)": Row(FLOW, 1_000_000, 1),
    "a conductivity (held out)": Row(INVERSE, 1_000_000, 1),
    "wide Helmholtz, plain loss": Row(
        with_network(EQUATIONS["Helmholtz"], 40), 1_000_000, 1, False
    ),
    "wide wave, plain loss (held out)": Row(with_network(WAVE, 40), 1_000_000, 1, False),
    **{
        f"wide {name}": Row(with_network(each, 40), 3_000_000, 3)
        for name, each in EQUATIONS.items()
    },
    "widest Helmholtz": Row(with_network(EQUATIONS["Helmholtz"], 96), 3_000_000, 1),
}


def posed(task: Task, seed: int, *, squares: bool = True) -> tuple[sqnjax.Problem, jax.Array]:
    start, key = jax.random.split(jax.random.key(seed))
    return task.problem(task.init(start), squares=squares), key


def error(name: str, seed: int, adam: tuple[int, int] | None = None) -> float:
    """Ours, or Adam's with these powers in its grids of rates and of batch sizes."""
    task, calls, _, squares = ROWS[name]

    def solved() -> Any:
        problem, key = posed(task, seed, squares=squares)
        if adam is None:
            return sqnjax.minimize_expectation(problem, key=key, max_sfo_calls=calls).params
        batch = int(128 * 4.0 ** adam[1])
        tx = optax.adam(optax.cosine_decay_schedule(0.01 * 10 ** (adam[0] / 2), calls // batch))
        runs = sqnjax.run(problem, tx, key=key, batch_size=batch, max_sfo_calls=calls)
        return jax.tree.map(lambda leaf: leaf[0], runs.params)

    def measure() -> float:
        return float(np.nan_to_num(task.error(solved()), nan=np.inf))

    entry = f"{name}, seed {seed}, Adam {adam}" if adam else f"{name}, seed {seed}"
    return remembered(
        f"gauss_newton/{'_'.join(re.findall('[A-Za-z]+', name))}", entry, measure, peer=bool(adam)
    )


def tuned_adam(name: str) -> float:
    """Each setting in turn, by the true error on the first seed. The least batch is 2."""
    rate = best_of(range(-2, 3), lambda power: error(name, 0, (power, 0)))
    batch = best_of(range(-3, 2), lambda power: error(name, 0, (rate, power)))
    return np.median([error(name, seed, (rate, batch)) for seed in range(ROWS[name].seeds)])


def row(name: str) -> dict[str, str]:
    task, calls, seeds, squares = ROWS[name]
    errors = [error(name, seed) for seed in range(seeds)]
    size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(task.init, jax.random.key(0))))
    adam = None if squares and name.startswith("wide") else tuned_adam(name)
    return {
        "Problem": name,
        "Parameters": f"{size:,}",
        "Million calls": f"{calls / 1e6:g}",
        "Our error, by seed": ", ".join(f"{each:.1e}" for each in errors),
        "Tuned Adam's": f"{adam:.1e}" if adam else "",
        "Ratio of medians": f"**{adam / np.median(errors):,.0f}×**" if adam else "",
    }


if __name__ == "__main__":
    use_float64()
    rows = [row(name) for name in sys.argv[1:] or ROWS]
    print(rows) if sys.argv[1:] else publish("gauss_newton", rows, with_machine=False)
