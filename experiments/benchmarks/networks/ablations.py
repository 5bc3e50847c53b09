"""What each constant of `tuning_free` is worth, on tasks that are not held out. Half an hour.

Its last two tasks need what `fine_tuning` does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import sqnjax
from experiments.harness import records
from experiments.harness.publishing import publish
from experiments.problems import pretrained
from sqnjax import tasks
from sqnjax.transforms._secant_rate import Rule, with_rule
from sqnjax.transforms._tuning_free import EPS

CHANGES: dict[str, dict[str, Any]] = {
    "the rule": {},
    "no pairs": {"pairs": False},
    "ceiling ÷ 2": {"relative_step": Rule().relative_step / 2},
    "ceiling × 2": {"relative_step": Rule().relative_step * 2},
    "no least size": {"least_size": 0.0},
    "no limit on the spread of sizes": {"spread": 1e6},
    "no warm-up": {"warm_up_share": 0.0},
    "every leaf starts at the ceiling": {"first_share": 1.0},
    "no leaf starts at the ceiling": {"first_share_from_zero": Rule().first_share},
    "secant rate ÷ 2": {"secant_share": Rule().secant_share / 2},
    "secant rate × 2": {"secant_share": Rule().secant_share * 2},
    "no limit on growth": {"most_growth": 1e6},
    "no memory of pairs": {"memory": 0.0},
    "no pair at each early step": {"first_pairs": 0},
    "a pair at every step to 30%": {"cycle_length": 1},
    "no pairs after the first 24": {"last_pair": 0.0},
    "pairs to the end": {"last_pair": 1.0},
}

# A run on MiniLM takes a minute, so it gets only the changes to what is there for its sake.
_FOR_FINE_TUNING = [
    *("the rule", "no pairs", "no least size", "every leaf starts at the ceiling"),
    *("secant rate × 2", "no limit on growth"),
]


def with_start_times(factor: float, task: sqnjax.Task) -> sqnjax.Task:
    def init(key: jax.Array) -> Any:
        params, state = task.init(key)
        return jax.tree.map(lambda leaf: factor * leaf, params), state

    return dataclasses.replace(task, init=init)


TASKS: dict[str, Callable[[], sqnjax.Task]] = {
    "transformer": tasks.transformer,
    "convolutional, batches of 3": lambda: tasks.convolutional(batch_size=3),
    "convolutional, start × 10": lambda: with_start_times(10, tasks.convolutional()),
    "autoencoder, 60 steps": lambda: tasks.autoencoder(steps=60),
    "autoencoder, start ÷ 10": lambda: with_start_times(0.1, tasks.autoencoder()),
    "physics informed": tasks.physics_informed,
    "quadratic": tasks.quadratic,
    "MiniLM, in full": pretrained.fine_tuning,
    "MiniLM, adapters": pretrained.adapters,
}


def changed(steps: int, pairs: bool = True, **constants: Any) -> optax.GradientTransformation:
    rule = Rule()._replace(**constants)
    return optax.chain(sqnjax.scale_by_kadam(eps=EPS), with_rule(rule, steps, pairs))


def measure(name: str) -> dict[str, list[float]]:
    """Returns the validation loss of each change, on each seed."""
    task, labels = TASKS[name](), _FOR_FINE_TUNING if "MiniLM" in name else CHANGES
    study = sqnjax.study(
        task,
        {label: changed(task.steps, **CHANGES[label]) for label in labels},
        metric="validation",
        key=jax.random.key(2),
        seeds=1 if "MiniLM" in name else 4,
        folder=records.RESULTS / "studies" / "ablations" / name,
    )
    runs = [each for each in study.trials if each["phase"] == "confirm"]
    return {each: [x["validation"] for x in runs if x["optimizer"] == each] for each in labels}


def cell(losses: dict[str, list[float]], change: str) -> str:
    if change not in losses:
        return ""
    own, usual = (np.exp(np.log(losses[each]).mean()) for each in (change, "the rule"))
    if change == "the rule":
        return f"{usual:.3g}"
    return f"{own / usual:,.{2 if own < 10 * usual else 0}f}×"


if __name__ == "__main__":
    found = {
        name: records.remembered("networks/ablations", name, functools.partial(measure, name))
        for name in TASKS
    }
    rows = [{"change": x} | {name: cell(found[name], x) for name in TASKS} for x in CHANGES]
    publish("ablations", rows, with_machine=False)
