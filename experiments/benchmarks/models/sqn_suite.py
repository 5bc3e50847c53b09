"""`sqn` on the benchmark's 14 tasks, with every task counted. Ten minutes."""

import optax

import sqnjax
from experiments.benchmarks.models import _ladders
from experiments.harness import records
from experiments.harness.publishing import publish

_RIVALS = "Muon", "kadamw", "tuning_free"


def tuned(steps: int, learning_rate: float = 1.0, weight_decay: float = 0.0):
    return sqnjax.sqn(optax.linear_schedule(learning_rate, 0.0, steps), lambda _: weight_decay)


def untuned(steps: int) -> optax.GradientTransformation:
    return sqnjax.sqn(optax.linear_schedule(1.0, 0.0, steps))


def measure() -> list[dict[str, str]]:
    space = {
        "learning_rate": sqnjax.LogRange(0.01, 2),
        "weight_decay": [0.0, 3e-4, 1e-3, 3e-3, 0.01, 0.03],
    }
    ours = {"`sqn`": (tuned, space), "`sqn`, untuned": untuned}
    folder = records.RESULTS / "studies" / "sqn" / records.revision()
    rows = sqnjax.benchmark(ours, baselines=_RIVALS, folder=folder).against("AdamW")
    columns = {f"{name}, steps": (name, "speedup") for name in [*_RIVALS, *ours]}
    columns |= {f"{name}, calls": (name, "speedup_sfo_calls") for name in ours}
    found = {(x["task"], x["optimizer"]): x for x in rows}
    return _ladders.with_means(
        {
            task: {
                x: _ladders.Speedup(found[task, name][key]) for x, (name, key) in columns.items()
            }
            for task in sqnjax.tasks._suite.MEMBERS
        },
        heading="task",
    )


if __name__ == "__main__":
    publish("sqn_suite", records.remembered("models/suite", "table", measure), with_machine=False)
