"""`tuning_free` against tuned AdamW on all-MiniLM-L6-v2. About an hour.

It needs Debian's `wordnet-base` and `python3.11-doc`, and the model from Hugging Face. Name tasks
to measure only those.
"""

import functools
import sys
from typing import Any

import jax
import numpy as np

import sqnjax
from experiments.harness import records
from experiments.harness.publishing import publish
from experiments.problems import pretrained

_ADAPTER_RATES, _FULL_RATES = [0.0025, 0.005, 0.01, 0.02, 0.04], [2.5e-4, 5e-4, 1e-3, 2e-3]
TASKS = {
    "adapters": ("adapters, on verbs", _ADAPTER_RATES),
    "fine_tuning": ("every weight, on nouns", _FULL_RATES),
    "output_adapters": ("adapters, on parts of speech (held out)", _ADAPTER_RATES),
    "fine_tuning_on_pages": ("every weight, on a manual's pages (held out)", _FULL_RATES),
}
_SEEDS, _PEER = 3, "AdamW"


def measure(name: str, optimizer: str) -> dict[str, Any]:
    """Returns the optimizer's best setting, and its test loss on each fresh seed."""
    factory, _ = sqnjax.baselines()[optimizer]
    rates = {"learning_rate": TASKS[name][1], "weight_decay": [0.01]}
    study = sqnjax.study(
        {name: getattr(pretrained, name)()},
        {optimizer: (factory, rates if optimizer == _PEER else {})},
        metric="validation",
        key=jax.random.key(1),
        tuning_seeds=1,
        seeds=_SEEDS,
        folder=records.RESULTS / "studies" / "fine_tuning" / name,
    ).reporting("test")
    losses = [each["test"] for each in study.trials if each["phase"] == "confirm"]
    return {"losses": losses, "rate": study.table[0]["setting"].get("learning_rate")}


def remembered(name: str, optimizer: str) -> dict[str, Any]:
    measured = functools.partial(measure, name, optimizer)
    return records.remembered(
        "networks/fine_tuning", f"{name} {optimizer}", measured, peer=optimizer == _PEER
    )


def row(name: str, found: dict[str, Any]) -> dict[str, str]:
    def cell(losses: list[float]) -> str:
        return f"{np.mean(losses):.2f} ({min(losses):.2f} to {max(losses):.2f})"

    label, rates = TASKS[name]
    return {
        "what is trained": label,
        "AdamW's best rate": f"{found[_PEER]['rate']:g}, of {rates[0]:g} to {rates[-1]:g}",
        "tuned AdamW": cell(found[_PEER]["losses"]),
        "tuning_free": cell(found["tuning_free"]["losses"]),
    }


if __name__ == "__main__":
    results = {
        each: {x: remembered(each, x) for x in (_PEER, "tuning_free")}
        for each in sys.argv[1:] or TASKS
    }
    if results.keys() == TASKS.keys():
        publish("fine_tuning", [row(*each) for each in results.items()], with_machine=False)
