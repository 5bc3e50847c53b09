"""The seconds to a trained model on the held-out tasks, with tuning counted. Two minutes."""

import functools
import time

import jax

import sqnjax
from experiments.benchmarks.networks.untuned import HELD_OUT
from experiments.harness import records
from experiments.harness.publishing import publish

_OURS = "tuning_free"
_NAMES = _OURS, "AdamW", "Muon"


def measure(task: str) -> dict[str, list[float]]:
    """Returns each optimizer's seconds in all, and those of its runs alone.

    A peer tries its 16 settings on one seed, and is not charged for the run that confirms the best.
    """

    def seconds(name: str) -> list[float]:
        jax.clear_caches()
        job, options = getattr(sqnjax.tasks, task)(), {"tuning_seeds": 1, "seeds": 1}
        entry, start = {name: sqnjax.baselines()[name]}, time.perf_counter()
        trials = sqnjax.study(
            job, entry, metric="validation", key=jax.random.key(4), progress=False, **options
        ).trials
        in_all = time.perf_counter() - start
        charged = [x for x in trials if x["phase"] == ("confirm" if name == _OURS else "tune")]
        running = sum(each["seconds"] for each in charged)
        return [in_all - sum(each["seconds"] for each in trials) + running, running]

    return {name: seconds(name) for name in _NAMES}


if __name__ == "__main__":
    found = [
        records.remembered("networks/tuning_time", task, functools.partial(measure, task))
        for task in HELD_OUT
    ]

    def cell(name: str, place: int) -> str:
        own, ours = (sum(each[x][place] for each in found) for x in (name, _OURS))
        return f"{own:.3g} s" + f" ({own / ours:.1f}×)" * (name != _OURS)

    rows = [
        {"seconds": label} | {name: cell(name, place) for name in _NAMES}
        for place, label in enumerate(["on the first call", "once compiled"])
    ]
    publish("tuning_time", rows)
