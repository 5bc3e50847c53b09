"""The seconds that `sqn` and tuned Adam take on the held-out models. Five minutes."""

import json
import sys

import jax
import numpy as np

import sqnjax
from experiments.benchmarks.models import _ladders
from experiments.benchmarks.models._ladders import ADAM, SQN, STEPS, Speedup
from experiments.harness import records
from experiments.harness.measuring import in_new_process, seconds_of
from experiments.harness.publishing import publish
from sqnjax.tasks._models._catalogue import HELD_OUT

_TIMED_LENGTH = 8  # Adam is timed on a run this many times as long, so that its steps dominate.


def timed(name: str, label: str) -> dict[str, float]:
    """Returns the seconds that `train` takes to compile for one seed, and for each step."""
    entrant, length = (SQN, 1) if label == "sqn" else (ADAM, _TIMED_LENGTH)
    setting, steps = _ladders.ladder(name, label, entrant)[length]["setting"], length * STEPS
    task = _ladders.with_steps(_ladders.model(name), steps)
    run = jax.jit(
        lambda key: sqnjax.train(task, entrant.make(steps=steps, **setting), key=key).params
    )
    key = jax.random.key(0)
    first, *later = (seconds_of(lambda: run(key)) for _ in range(8))
    return {"compiling": first - min(later), "step": min(later) / steps}


def measure(name: str) -> dict[str, Speedup]:
    ours, theirs = (
        records.remembered(
            f"models/{name}", f"{x}, seconds", lambda x=x: in_new_process(__spec__.name, name, x)
        )
        for x in ("sqn", "Adam")
    )
    rungs = _ladders.ladder(name, "Adam", ADAM)
    needed = _ladders.calls_to_reach(rungs.values(), _ladders.ladder(name, "sqn", SQN)[1]["error"])
    step = ours["step"] / theirs["step"]
    length = needed.value / rungs[1]["calls"]
    first_calls = [x["compiling"] + n * STEPS * x["step"] for x, n in ((theirs, length), (ours, 1))]
    return {
        "a step takes": Speedup(step),
        "compiling takes": Speedup(ours["compiling"] / theirs["compiling"]),
        "speed-up, once compiled": Speedup(length / step, needed.bound),
        "on a first call": Speedup(np.divide(*first_calls), needed.bound),
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(timed(*sys.argv[1:])))
    else:
        publish("sqn_seconds", _ladders.with_means({name: measure(name) for name in HELD_OUT}))
