"""How often the verdict tells tuned Adam from itself, and from a slower self. Four minutes."""

import functools
import itertools
import warnings

import jax
import numpy as np
import optax

import sqnjax
from experiments.harness import records
from experiments.harness.publishing import publish
from sqnjax.studies.judging._leads import is_clearly_ahead
from sqnjax.transforms._schedules import WARM_UP_SHARE, warm_up_and_decay

_TASKS = "quadratic", "svm", "adapters", "photograph"
_KEYS = range(6, 12)  # The keys before these shaped the search.
_RANGES = (1e-4, 10), (1e-5, 100), (1e-3, 30)
_GAP, _SLOWER = 1.25, "slower"


def slower_adam(learning_rate: float, steps: int) -> optax.GradientTransformation:
    """Returns Adam with a schedule that ends early, so that its true speed-up is 1 / 1.25."""
    length = round(steps / _GAP)
    shape = functools.partial(warm_up_and_decay, length, round(WARM_UP_SHARE * length))
    return optax.adam(lambda count: learning_rate * shape(count))


def measure(seed: int) -> dict[str, dict[str, list[bool]]]:
    """Returns for each task, and for all together, whether each pair was told apart."""
    twins = {str(x): sqnjax.tunable(optax.adam, learning_rate=sqnjax.LogRange(*x)) for x in _RANGES}
    twins["no range"] = sqnjax.tunable(optax.adam)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*edge of its space")
        study = sqnjax.study(
            {name: getattr(sqnjax.tasks, name)() for name in _TASKS},
            twins | {_SLOWER: sqnjax.tunable(slower_adam)},
            metric="validation",
            key=jax.random.key(seed),
            folder=records.RESULTS / "studies" / "twins" / str(seed),
        )
    outcomes = study.reporting("test")._outcomes

    def told_apart(tasks: list[str]) -> dict[str, list[bool]]:
        is_ahead = functools.partial(is_clearly_ahead, outcomes, tasks)
        pairs = itertools.combinations(twins, 2)
        return {
            "twins": [is_ahead(a, b) or is_ahead(b, a) for a, b in pairs],
            "gap": [is_ahead(each, _SLOWER) for each in twins],
        }

    return {x: told_apart([x]) for x in _TASKS} | {"all four together": told_apart([*_TASKS])}


if __name__ == "__main__":
    found = [records.remembered("twins", f"key {x}", functools.partial(measure, x)) for x in _KEYS]

    def cell(task: str, kind: str) -> str:
        answers = np.concatenate([each[task][kind] for each in found])
        return f"{answers.sum()} of {len(answers)}"

    headings = {"twins": "told from itself", "gap": f"a gap of {_GAP}× is found"}
    rows = [{"task": x} | {y: cell(x, kind) for kind, y in headings.items()} for x in found[0]]
    publish("real_twins", rows, with_machine=False)
