"""Variational inference: nats short of the best known after 100,000 draws, and the seconds taken.

With the names of models as arguments, this measures only their losses and publishes nothing.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import sqnjax
from experiments.harness.measuring import best_of, use_float64
from experiments.harness.publishing import publish
from experiments.harness.records import remembered
from experiments.problems import posteriors
from sqnjax.runtime._timing import timed

DRAWS, REFERENCE_DRAWS, SEEDS, BATCH = 100_000, 1_000_000, 3, 8
SHORTER_REFERENCE = {"VerbAgg": 300_000}  # its draws are ten times as slow
STEPS = DRAWS // BATCH


def row(name: str, guide: str, is_timed: bool) -> dict[str, str]:
    problem = posteriors.problem(name, guide)
    evaluate = posteriors.evaluator(problem)

    def ours(draws: int, key: jax.Array) -> Any:
        return sqnjax.minimize_expectation(problem, key=key, max_sfo_calls=draws).params

    def peer(tx: optax.GradientTransformation, key: jax.Array) -> Any:
        runs = sqnjax.run(problem, tx, key=key, batch_size=BATCH, max_steps=STEPS)
        return jax.tree.map(lambda leaf: leaf[0], runs.params)

    def outcomes(label: str, solve: Callable[..., Any], seeds: int = SEEDS) -> np.ndarray:
        """The loss for each seed."""

        def measure(seed: int) -> float:
            return evaluate(solve(jax.random.key(seed)))

        def kept(seed: int) -> float:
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
        "Adam, tuned": adam(best_of(range(-2, 5), lambda power: adam(power, 1)[0]), SEEDS),
        "Prodigy": outcomes("prodigy", functools.partial(peer, prodigy)),
    }
    reference = outcomes(
        "reference", functools.partial(ours, SHORTER_REFERENCE.get(name, REFERENCE_DRAWS)), 1
    )
    best = min(each.min() for each in (reference, *results.values()))
    gaps = {label: each - best for label, each in results.items()}

    def seconds(solve: Callable[..., Any]) -> str:
        if not is_timed:
            return ""
        jax.clear_caches()
        _, running, compiling = timed(lambda: solve(jax.random.key(0)))
        return f"{running:.1f} ({running + compiling:.1f})"

    size = sum(leaf.size for leaf in problem.init(None).values())
    return {
        "Posterior": f"{name}, {guide}, {size}",
        "Ours, worst seed": f"{gaps['Ours'].max():.2g}",
        **{
            label: f"{np.median(gap):.2g}" if np.isfinite(np.median(gap)) else "diverged"
            for label, gap in gaps.items()
        },
        "Our seconds": seconds(functools.partial(ours, DRAWS)),
        "Adam's": seconds(functools.partial(peer, optax.adam(1e-3))),
    }


def main(names: list[str]) -> None:
    use_float64()
    cases = [case for case in posteriors.CASES if case[0] in names or not names]
    rows = [row(*case, is_timed=not names) for case in cases]
    if not names:
        publish("variational", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
