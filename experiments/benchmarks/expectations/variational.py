"""Variational inference: nats short of the best known after 100,000 draws, and the seconds taken.

With the names of models as arguments, this measures only those and publishes nothing.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import sqnjax
from experiments.harness.measuring import best_power, use_float64
from experiments.harness.publishing import publish
from experiments.harness.records import remembered
from experiments.problems import posteriors
from sqnjax.runtime._timing import timed

DRAWS, REFERENCE_DRAWS, SEEDS, BATCH = 100_000, 1_000_000, 3, 8
SHORTER_REFERENCE = {"VerbAgg": 300_000}  # its draws are ten times as slow
STEPS = DRAWS // BATCH


def row(name: str, guide: str) -> dict[str, str]:
    problem = posteriors.problem(name, guide)
    evaluate = posteriors.evaluator(problem)

    def ours(draws: int, key: jax.Array) -> Any:
        return sqnjax.minimize_expectation(problem, key=key, max_sfo_calls=draws).params

    def peer(tx: optax.GradientTransformation, key: jax.Array) -> Any:
        runs = sqnjax.run(problem, tx, key=key, batch_size=BATCH, max_steps=STEPS)
        return jax.tree.map(lambda leaf: leaf[0], runs.params)

    def outcomes(label: str, solve: Callable[..., Any], seeds: int = SEEDS) -> np.ndarray:
        """For each seed: the loss, the seconds, and those of compilation."""

        def measure(seed: int) -> list[float]:
            found, *seconds = timed(lambda: solve(jax.random.key(seed)))
            return [evaluate(found), *seconds]

        def kept(seed: int) -> list[float]:
            entry, is_peer = f"{name}_{guide}_{label}_{seed}", label not in ("ours", "reference")
            return remembered("variational", entry, lambda: measure(seed), peer=is_peer)

        return np.array([kept(seed) for seed in range(seeds)])

    def adam(power: int, seeds: int) -> np.ndarray:
        tx = optax.adam(optax.cosine_decay_schedule(0.01 * 10 ** (power / 2), STEPS))
        return outcomes(f"adam{power}", functools.partial(peer, tx), seeds)

    prodigy = optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, STEPS))
    results = {
        "Ours": outcomes("ours", functools.partial(ours, DRAWS)),
        "Adam at 0.001": outcomes("default", functools.partial(peer, optax.adam(1e-3))),
        "Adam, tuned": adam(best_power(lambda power: adam(power, 1)[0, 0]), SEEDS),
        "Prodigy": outcomes("prodigy", functools.partial(peer, prodigy)),
    }
    reference = outcomes(
        "reference", functools.partial(ours, SHORTER_REFERENCE.get(name, REFERENCE_DRAWS)), 1
    )
    best = min(each[:, 0].min() for each in (reference, *results.values()))
    gaps = {label: each[:, 0] - best for label, each in results.items()}

    def seconds(each: np.ndarray) -> str:
        return f"{np.median(each[:, 1]):.1f} ({each[0, 1:].sum():.1f})"

    size = sum(leaf.size for leaf in problem.init(None).values())
    return {
        "Posterior": f"{name}, {guide}, {size}",
        "Ours, worst seed": f"{gaps['Ours'].max():.2g}",
        **{
            label: f"{np.median(gap):.2g}" if np.isfinite(np.median(gap)) else "diverged"
            for label, gap in gaps.items()
        },
        "Our seconds": seconds(results["Ours"]),
        "Adam's": seconds(results["Adam at 0.001"]),
    }


def main(names: list[str]) -> None:
    use_float64()
    rows = [row(name, guide) for name, guide in posteriors.CASES if name in names or not names]
    if not names:
        publish("variational", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
