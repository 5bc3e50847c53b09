"""`tuning_free` against tuned and untuned peers, on the held-out tasks. A quarter of an hour."""

import functools
from typing import Any

import jax
import numpy as np
import optax
from scipy.stats import rankdata

import sqnjax
from experiments.harness import records
from experiments.harness.publishing import publish
from sqnjax.benchmarking._baselines import REFERENCE
from sqnjax.studies.judging import _leaderboard
from sqnjax.studies.judging._leads import is_clearly_ahead
from sqnjax.tasks._suite import MEMBERS

HELD_OUT = [name for name, each in MEMBERS.items() if _leaderboard.HELD_OUT in each.regimes]
_FOLDER = records.RESULTS / "studies" / "untuned"
_RATES = [0.005, 0.01, 0.02, 0.04, 0.08, 0.16]
_OURS, _TUNED = "tuning_free", [REFERENCE, "Muon", "kadamw"]


def at_rates(name: str, rates: list[float]) -> Any:
    """Returns a baseline with only these rates to try, and its other settings at their defaults."""
    return sqnjax.baselines()[name][0], {"learning_rate": rates, "weight_decay": [0.0]}


def best_single_rates() -> dict[str, float]:
    """Returns for Muon and `kadamw` the rate with the best mean rank on the other tasks."""
    tasks = {name: each.make() for name, each in MEMBERS.items() if name not in HELD_OUT}
    optimizers = {name: at_rates(name, _RATES) for name in ("Muon", "kadamw")}
    options = {"key": jax.random.key(3), "seeds": 2, "folder": _FOLDER / "rates"}
    trials = sqnjax.study(tasks, optimizers, metric="validation", **options).trials

    def loss(name: str, task: str, rate: float) -> float:
        wanted = name, task, rate, "tune"
        return np.mean(
            [
                x["validation"]
                for x in trials
                if (x["optimizer"], x["task"], x["setting"]["learning_rate"], x["phase"]) == wanted
            ]
        )

    def best(name: str) -> float:
        ranks = rankdata([[loss(name, task, rate) for rate in _RATES] for task in tasks], axis=1)
        return _RATES[ranks.mean(axis=0).argmin()]

    return {name: best(name) for name in optimizers}


def schedule_free(steps: int) -> optax.GradientTransformation:
    """Returns Schedule-Free AdamW as it won AlgoPerf's self-tuning track (Defazio et al., 2024)."""
    warm_up = round(0.02 * steps)
    return optax.contrib.schedule_free_adamw(0.0025, warm_up, b2=0.9955, weight_decay=0.081)


def untuned_peers() -> dict[str, Any]:
    rates = records.remembered("networks/untuned", "rates", best_single_rates)
    return {
        "tuning_free, no pairs": functools.partial(sqnjax.tuning_free, pairs=False),
        **{f"{name} at {rate:g}": at_rates(name, [rate]) for name, rate in rates.items()},
        "Prodigy": sqnjax.tunable(
            optax.contrib.prodigy, learning_rate=[1.0], safeguard_warmup=True
        ),
        "Schedule-Free AdamW at 0.0025": schedule_free,
    }


def measure() -> list[dict[str, str]]:
    options = {"tasks": HELD_OUT, "baselines": [*_TUNED, _OURS], "folder": _FOLDER / "held_out"}
    outcomes = sqnjax.benchmark(untuned_peers(), **options)._outcomes

    def relation(tasks: list[str], name: str) -> str:
        if is_clearly_ahead(outcomes, tasks, _OURS, name):
            return "ahead"
        return "behind" if is_clearly_ahead(outcomes, tasks, name, _OURS) else "level"

    def row(standing: dict[str, Any]) -> dict[str, str]:
        name = standing["optimizer"]
        losses = [task for task in HELD_OUT if name != _OURS and relation([task], name) == "behind"]
        return {
            "optimizer": f"{name}, tuned" if name in _TUNED else name,
            "mean rank": f"{standing['mean_rank']:.1f}",
            "speed-up in steps": _leaderboard.speedup_text(standing, "speedup", name == REFERENCE),
            "in gradients": _leaderboard.speedup_text(
                standing, "speedup_sfo_calls", name == REFERENCE
            ),
            "`tuning_free` ends": "" if name == _OURS else relation(HELD_OUT, name),
            "and clearly behind it on": ", ".join(losses),
        }

    return [row(each) for each in _leaderboard.standings(outcomes, HELD_OUT)]


if __name__ == "__main__":
    publish("untuned", records.remembered("networks/untuned", "table", measure), with_machine=False)
