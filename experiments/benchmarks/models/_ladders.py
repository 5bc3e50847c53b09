"""An optimizer's error on a model when it is tuned at each of several lengths, and speed-ups.

Tuning walks along a grid of rates that double, for every choice of the other settings, until both
neighbours of the best rate are worse. The winner then runs on ten fresh seeds.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import sqnjax
from experiments.harness import records
from experiments.harness.measuring import best_of
from sqnjax.tasks._models._catalogue import DEVELOPMENT, HELD_OUT
from sqnjax.transforms._schedules import WARM_UP_SHARE, warm_up_and_decay

STEPS = 1000
TUNING_SEEDS, FRESH_SEEDS = 5, 10
_TUNING_KEY, FRESH_KEY = 1, 2
_DOUBLINGS = range(-20, 21)

Rung = dict[str, Any]  # The setting, mean error, failed runs and oracle calls at one length.


class Entrant(NamedTuple):
    make: Callable[..., Any]  # It takes the peak rate, the steps, and one of each of the choices.
    rate: float  # The search starts here.
    choices: dict[str, list[float]]
    lengths: tuple[float, ...]  # These are multiples of `STEPS`.


def with_warm_up(make: Callable[..., Any]) -> Callable[..., Any]:
    def scheduled(rate: Any, steps: int, **others: Any) -> Any:
        shape = functools.partial(warm_up_and_decay, steps, round(WARM_UP_SHARE * steps))
        return make(lambda count: rate * shape(count), **others)

    return scheduled


def sqn(rate: Any, steps: int) -> Any:
    return sqnjax.sqn(optax.linear_schedule(rate, 0.0, steps))


ADAM = Entrant(
    with_warm_up(optax.adam),
    0.03,
    {"b2": [0.9, 0.99, 0.999]},
    (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16, 32),
)
SQN = Entrant(sqn, 0.5, {}, (1 / 8, 1 / 4, 1 / 2, 1, 2))


@functools.cache
def model(name: str) -> sqnjax.Task:
    return (DEVELOPMENT | HELD_OUT)[name]()


def with_steps(task: sqnjax.Task, steps: int) -> sqnjax.Task:
    return dataclasses.replace(task, steps=steps, record_every=steps)


def runner(task: sqnjax.Task, make: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """Returns a compiled function of (setting, key, seeds), which gives errors and oracle calls."""
    task = with_steps(task, task.steps)

    @functools.partial(jax.jit, static_argnums=2)
    def run(setting: dict[str, Any], key: int, seeds: int) -> tuple[Any, Any]:
        tx = make(steps=task.steps, **setting)
        found = sqnjax.train(task, tx, key=jax.random.key(key), num_runs=seeds)
        is_fine = (found.status != sqnjax.Status.DIVERGED) & jax.numpy.isfinite(
            found.metrics["test"]
        )
        return jax.numpy.where(is_fine, found.metrics["test"], np.inf), found.sfo_calls

    return run


def confirmed(run: Callable[..., Any], setting: dict[str, float]) -> Rung:
    # Two batches of the tuning's width need no second compilation.
    halves = [
        run(setting, FRESH_KEY + half, TUNING_SEEDS) for half in range(FRESH_SEEDS // TUNING_SEEDS)
    ]
    errors, calls = map(np.concatenate, zip(*halves, strict=True))
    failed = int(np.isinf(errors).sum())
    error = None if failed else float(errors.mean())
    return {"setting": setting, "error": error, "failed": failed, "calls": int(calls.max())}


def tuned(name: str, entrant: Entrant, steps: int, rate: float) -> Rung:
    run = runner(with_steps(model(name), steps), entrant.make)
    others = [
        dict(zip(entrant.choices, x, strict=True))
        for x in itertools.product(*entrant.choices.values())
    ]

    @functools.cache
    def best_at(doublings: int) -> tuple[float, dict[str, float]]:
        settings = [each | {"rate": rate * 2.0**doublings} for each in others]
        errors = [float(np.mean(run(each, _TUNING_KEY, TUNING_SEEDS)[0])) for each in settings]
        return min(errors), settings[np.argmin(errors)]

    # A short run is cheap, so it first scans widely, in case the error has several dips.
    scan = range(-12, 7, 2) if steps <= STEPS else [0]
    centre = min(scan, key=lambda each: (best_at(each)[0], abs(each)))
    best = centre + best_of(_DOUBLINGS, lambda each: best_at(centre + each)[0])
    return confirmed(run, best_at(best)[1])


def ladder(name: str, label: str, entrant: Entrant) -> dict[float, Rung]:
    found, rate = {}, entrant.rate
    for length in entrant.lengths:
        steps = round(length * STEPS)
        measure = functools.partial(
            tuned, name, entrant, steps, rate if steps > STEPS else entrant.rate
        )
        found[length] = records.remembered(
            f"models/{name}", f"{label}, {steps}", measure, peer=entrant is not SQN
        )
        rate = found[length]["setting"]["rate"]
    return found


def on_two_cores(measure: Callable[[str], Any], names: Iterable[str]) -> dict[str, Any]:
    with ThreadPoolExecutor(2) as pool:
        return dict(zip(names := list(names), pool.map(measure, names), strict=True))


class Speedup(NamedTuple):
    value: float
    bound: str = ""  # This is "≥ " or "≤ " if the ladder does not reach far enough.

    def __str__(self) -> str:
        return (
            f"{self.bound}{self.value:.3g}×"
            if self.value >= 10
            else f"{self.bound}{self.value:#.2g}×"
        )


def calls_to_reach(rungs: Iterable[Rung], error: float | None) -> Speedup:
    """Returns the fewest oracle calls with which a ladder ends at this error, between its rungs."""
    finished = [each for each in rungs if not each["failed"]]
    calls = np.log([each["calls"] for each in finished])
    # Round-off can put a mean excess at zero or just below.
    errors = np.log(np.maximum(np.minimum.accumulate([each["error"] for each in finished]), 1e-30))
    goal = np.inf if error is None else np.log(max(error, 1e-30))
    if goal < errors[-1]:
        return Speedup(np.exp(calls[-1]), "≥ ")
    if (first := np.argmax(errors <= goal)) == 0:
        return Speedup(np.exp(calls[0]), "≤ ")
    share = (errors[first - 1] - goal) / (errors[first - 1] - errors[first])
    return Speedup(np.exp(calls[first - 1] + share * (calls[first] - calls[first - 1])))


def speedup(ours: Rung, theirs: Iterable[Rung]) -> Speedup:
    needed = calls_to_reach(theirs, ours["error"])
    return needed._replace(value=needed.value / ours["calls"])


def geometric_mean(speedups: Iterable[Speedup]) -> Speedup:
    """Returns the mean, which is a bound if all the bounds among its terms point one way."""
    values, bounds = zip(*speedups, strict=True)
    kinds = set(bounds) - {""}
    return Speedup(np.exp(np.log(values).mean()), "≈ " if len(kinds) > 1 else "".join(kinds))


def with_means(
    found: dict[str, dict[str, Speedup]], heading: str = "model"
) -> list[dict[str, str]]:
    """Returns a row for each task, and a last one of geometric means."""
    columns = next(iter(found.values()))
    means = {x: f"**{geometric_mean(each[x] for each in found.values())}**" for x in columns}
    rows = found | {"**geometric mean**": means}
    return [{heading: name} | {x: str(row[x]) for x in columns} for name, row in rows.items()]


def error_text(rung: Rung) -> str:
    return f"{rung['failed']} failed" if rung["failed"] else f"{rung['error']:.2g}"
