"""How often a study's 95% intervals hold the known answer, in simulations. Eight minutes."""

import functools
from collections.abc import Callable

import numpy as np

from experiments.harness.publishing import publish
from sqnjax.studies._speedups import Curves, Race, geometric_mean
from sqnjax.studies._statistics import Interval, difference_interval, mean_interval

Simulation = Callable[[np.random.Generator, int], tuple[Interval, float]]

_RECORDS, _LENGTHS = np.arange(0, 1001, 50), np.array([200, 400, 700, 1000])


def _mean(rng: np.random.Generator, seeds: int, skewed: bool = False) -> tuple[Interval, float]:
    noise = rng.normal(size=seeds)
    return (mean_interval(np.exp(noise)), np.exp(0.5)) if skewed else (mean_interval(noise), 0)


def _difference(rng: np.random.Generator, seeds: int) -> tuple[Interval, float]:
    shared, ours, theirs = rng.normal(size=(3, seeds))
    return difference_interval(3 * shared + ours + 1, 3 * shared + 2 * theirs), 1


def _race(rng: np.random.Generator, seeds: int, speed: float, steps: np.ndarray) -> Race:
    """The loss falls as a power of the steps. Rivals share a part of each seed's luck."""
    shared = 0.03 * rng.normal(size=(seeds, 1))

    def curves(speed: float) -> Curves:
        luck = shared + 0.03 * rng.normal(size=(seeds, 1))
        values = (1 + speed * steps / 100) ** -0.7 * (
            1 + luck + 0.005 * rng.normal(size=(seeds, len(steps)))
        )
        seconds = steps * np.exp(0.05 * rng.normal(size=(seeds, 1))) / 1000
        return Curves(steps, values, np.tile(steps, (seeds, 1)), seconds)

    return Race(curves(speed), curves(1))


def _speedup(
    rng: np.random.Generator,
    seeds: int,
    speed: float,
    cost: str = "steps",
    steps: np.ndarray = _RECORDS,
) -> tuple[Interval, float]:
    return _race(rng, seeds, speed, steps).speedup(cost), speed


def _geometric_mean(rng: np.random.Generator, seeds: int) -> tuple[Interval, float]:
    return geometric_mean(
        [_race(rng, seeds, x, _RECORDS) for x in (0.8, 1.25, 3.375)], "steps"
    ), 1.5


CASES: dict[str, Simulation] = {
    "a mean": _mean,
    "a paired difference": _difference,
    "a speed-up of 2": functools.partial(_speedup, speed=2),
    "a speed-up of 1": functools.partial(_speedup, speed=1),
    "a speed-up of 0.7": functools.partial(_speedup, speed=0.7),
    "2, by shorter runs": functools.partial(_speedup, speed=2, steps=_LENGTHS),
    "2, in seconds": functools.partial(_speedup, speed=2, cost="seconds"),
}
_SLOW_OR_HARD: dict[str, Simulation] = {
    "a geometric mean of three": _geometric_mean,
    "a mean of lognormal values": functools.partial(_mean, skewed=True),
}


def share_covered(name: str, repeats: int, seeds: int = 10) -> float:
    rng, simulate = np.random.default_rng(0), (CASES | _SLOW_OR_HARD)[name]
    outcomes = (simulate(rng, seeds) for _ in range(repeats))
    return float(np.mean([found.lower <= truth <= found.upper for found, truth in outcomes]))


def main() -> None:
    def row(name: str) -> dict[str, str]:
        repeats = 1000 if name == "a geometric mean of three" else 4000
        return {"Interval for": name} | {
            f"{seeds} seeds": f"{share_covered(name, repeats, seeds):.1%}" for seeds in (3, 10)
        }

    publish("study_coverage", list(map(row, CASES | _SLOW_OR_HARD)), with_machine=False)


if __name__ == "__main__":
    main()
