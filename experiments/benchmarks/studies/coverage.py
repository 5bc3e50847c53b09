"""How often a study's 95% intervals hold the known answer, and its verdict errs. Five minutes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import sqnjax
from experiments.harness.publishing import publish
from sqnjax.studies.judging._curves import Curves
from sqnjax.studies.judging._speedups import Race, RaceByLengths, geometric_mean
from sqnjax.studies.judging._statistics import Interval, difference_interval, mean_interval

Simulation = Callable[[np.random.Generator, int], tuple[Interval, float]]

_RECORDS, _LENGTHS = np.arange(0, 1001, 50), np.array([200, 400, 700, 1000])
_COARSE, _DOUBLING = np.arange(0, 1001, 250), 50 * 2 ** np.arange(7)
# The mean loss after t steps. A rival of speed s is at s × t.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "power": lambda t: (1 + t / 100) ** -0.7,
    "floor": lambda t: 0.5 + 14 * np.exp(-t / 250),
    "plateau": lambda t: np.maximum(1 - t / 330, 0.2),
    "late drop": lambda t: 0.1 + 1 / (1 + np.exp(np.minimum((t - 800) / 80, 99))),
}


def _mean(
    rng: np.random.Generator, seeds: int, skewed: bool = False, offset: float = 0
) -> tuple[Interval, float]:
    noise = rng.normal(size=seeds)
    values, mean = (np.exp(noise), np.exp(0.5)) if skewed else (noise, 0)
    return mean_interval(offset + values), offset + mean


def _difference(rng: np.random.Generator, seeds: int) -> tuple[Interval, float]:
    shared, ours, theirs = rng.normal(size=(3, seeds))
    return difference_interval(3 * shared + ours + 1, 3 * shared + 2 * theirs), 1


def _rivals(
    rng: np.random.Generator,
    seeds: int,
    speed: float,
    shape: str = "power",
    steps: np.ndarray = _RECORDS,
    unit: float = 0.0,
    failures: float = 0.0,
) -> list[Curves]:
    """Rivals share a part of each seed's luck. With a `unit`, values are rounded to it, and tie."""
    shared = 0.03 * rng.normal(size=(seeds, 1))

    def curves(speed: float) -> Curves:
        luck = shared + 0.03 * rng.normal(size=(seeds, 1))
        values = SHAPES[shape](speed * steps) * (
            1 + luck + 0.005 * rng.normal(size=(seeds, len(steps)))
        )
        values = np.round(values / unit) * unit if unit else values
        values[rng.random(seeds) < failures, -1] = np.inf
        seconds = steps * np.exp(0.05 * rng.normal(size=(seeds, 1))) / 1000
        return Curves(steps, values, np.tile(steps, (seeds, 1)), seconds)

    return [curves(speed), curves(1)]


def _speedup(
    rng: np.random.Generator, seeds: int, speed: float, cost: str = "steps", **options: Any
) -> tuple[Interval, float]:
    return Race(*_rivals(rng, seeds, speed, **options)).speedup(cost), speed


def _by_lengths(
    rng: np.random.Generator, seeds: int, speeds: tuple[float, ...], shape: str = "power"
) -> tuple[Interval, float]:
    """As in `benchmark`, the rival has one length. Each of the baseline's has its own luck."""

    def race(speed: float) -> Race:
        rival, baseline = _rivals(rng, seeds, speed, shape, _DOUBLING)
        values = baseline.values * (1 + 0.02 * rng.normal(size=baseline.values.shape))
        return RaceByLengths(rival.at(len(_DOUBLING) // 2), baseline._replace(values=values))

    races = list(map(race, speeds))
    found = races[0].speedup("steps") if len(races) == 1 else geometric_mean(races, "steps")
    return found, float(np.prod(speeds) ** (1 / len(speeds)))


def _over_tasks(
    rng: np.random.Generator, seeds: int, speeds: tuple[float, ...], copies: int = 1
) -> tuple[Interval, float]:
    """Copies of one task share all their luck."""
    races = [Race(*_rivals(rng, seeds, each)) for each in speeds] * copies
    return geometric_mean(races, "steps"), float(np.prod(speeds) ** (1 / len(speeds)))


CASES: dict[str, Simulation] = {
    "a mean": _mean,
    "a mean of lognormal values": functools.partial(_mean, skewed=True),
    "a paired difference": _difference,
    "a speed-up of 2": functools.partial(_speedup, speed=2),
    "a speed-up of 1": functools.partial(_speedup, speed=1),
    "a speed-up of 0.7": functools.partial(_speedup, speed=0.7),
    "2, by shorter runs": functools.partial(_speedup, speed=2, steps=_LENGTHS),
    "3, by shorter and longer runs": functools.partial(_by_lengths, speeds=(3,)),
    "1, likewise": functools.partial(_by_lengths, speeds=(1,)),
    "0.7, likewise, near a floor": functools.partial(_by_lengths, speeds=(0.7,), shape="floor"),
    "the mean over four tasks, likewise": functools.partial(_by_lengths, speeds=(0.3, 1, 1.4, 5)),
    "2, in seconds": functools.partial(_speedup, speed=2, cost="seconds"),
    "3, from five records": functools.partial(_speedup, speed=3, steps=_COARSE),
    "3, from five records, with a late drop": functools.partial(
        _speedup, speed=3, steps=_COARSE, shape="late drop"
    ),
    "100, before the first record": functools.partial(_speedup, speed=100, shape="floor"),
    "2, on a plateau": functools.partial(_speedup, speed=2, shape="plateau"),
    "2, on a plateau with ties": functools.partial(_speedup, speed=2, shape="plateau", unit=0.05),
    "the mean over three tasks": functools.partial(_over_tasks, speeds=(0.8, 1.25, 3.375)),
    "the mean over copies of one task": functools.partial(_over_tasks, speeds=(1.1,), copies=4),
}
_HARD: dict[str, Simulation] = {
    "a mean of lognormal values, plus 10": functools.partial(_mean, skewed=True, offset=10)
}
# For an optimizer against itself: the number of tasks, and their kind.
TWINS: dict[str, tuple[int, dict[str, Any]]] = {
    "one task": (1, {}),
    "five records": (1, {"steps": _COARSE}),
    "a plateau": (1, {"shape": "plateau"}),
    "a plateau with ties": (1, {"shape": "plateau", "unit": 0.02}),
    "a fifth of the runs fail": (1, {"failures": 0.2}),
    "four tasks": (4, {}),
}


def share_covered(name: str, repeats: int, seeds: int = 10) -> float:
    rng, simulate = np.random.default_rng(0), (CASES | _HARD)[name]
    outcomes = (simulate(rng, seeds) for _ in range(repeats))
    return float(np.mean([found.holds(truth) for found, truth in outcomes]))


def study_of(curves: dict[tuple[str, str], Curves]) -> sqnjax.Study:
    """Returns a study whose runs have these curves, by task and optimizer."""

    def search(task: str, name: str, own: Curves) -> dict[str, Any]:
        def run(seed: int) -> dict[str, Any]:
            losses = [each if np.isfinite(each) else None for each in own.values[seed].tolist()]
            curve = {
                "steps": own.steps,
                "sfo_calls": own.sfo_calls[seed],
                "seconds": own.seconds[seed],
            }
            ends = {name: each[-1] for name, each in curve.items()} | {
                "metrics": {"loss": losses[-1]}
            }
            about = {"status": "OUT_OF_BUDGET", "lanes": 1, "alone": False}
            return about | ends | {"curve": curve | {"metrics": {"loss": losses}}}

        seeds, length = len(own.values), own.steps[-1]
        about = {"task": task, "optimizer": name, "setting": {}, "labels": {}, "seeds": seeds}
        return about | {
            "length": length,
            "full_length": length,
            "runs": list(map(run, range(seeds))),
        }

    searches = [search(*names, each) for names, each in curves.items()]
    aim = {"metric": "loss", "maximize": False}
    return sqnjax.Study([], {"aim": aim, "machines": [], "searches": searches})


def share_called_better(name: str, repeats: int, seeds: int = 10) -> float:
    """Returns how often the verdict calls either twin better or quicker."""
    rng, (tasks, options) = np.random.default_rng(0), TWINS[name]

    def verdict() -> str:
        pairs = [_rivals(rng, seeds, 1, **options) for _ in range(tasks)]
        return study_of(
            {(str(task), "ab"[x]): pair[x] for task, pair in enumerate(pairs) for x in (0, 1)}
        ).verdict

    verdicts = (verdict() for _ in range(repeats))
    return float(np.mean(["clearly ahead" in each or " needs " in each for each in verdicts]))


def main() -> None:
    def rows(heading: str, names: Any, share: Any, repeats: int) -> list[dict[str, str]]:
        return [
            {heading: name}
            | {f"{seeds} seeds": f"{share(name, repeats, seeds):.1%}" for seeds in (3, 10)}
            for name in names
        ]

    publish(
        "study_coverage",
        rows("Interval for", CASES | _HARD, share_covered, 1000),
        with_machine=False,
    )
    publish(
        "study_twins",
        rows("An optimizer against itself", TWINS, share_called_better, 1000),
        with_machine=False,
    )


if __name__ == "__main__":
    main()
