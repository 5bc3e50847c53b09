"""Figures on problems whose answers are known."""

import csv
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from experiments.benchmarks.studies import coverage
from sqnjax.studies.judging._curves import Curves
from sqnjax.studies.judging._speedups import Race, RaceByLengths
from sqnjax.studies.judging._statistics import performance_ratios, profile_scores
from tests.studies.support import small_study

BOWL = sqnjax.Problem(
    init=lambda key: jnp.ones(()), sample=lambda key, size: None, loss=lambda x, _: x**2 / 2
)


def descent(speed):
    """A rate at which x falls `speed` times as fast as it does at 0.01."""
    return 1 - 0.99**speed


@pytest.mark.parametrize(
    ("lengths", "method"), [((), "first crossing"), ([0.2, 0.3, 0.6], "shorter runs")]
)
def test_known_speedups(lengths, method):
    task = sqnjax.Task.of(BOWL, evaluate=lambda x: {"error": x**2}, steps=100)
    speeds = {"base": 1, "fast": 2.7, "same": 1, "slow": 0.5}
    optimizers = {name: (optax.sgd, {"learning_rate": [descent(x)]}) for name, x in speeds.items()}
    optimizers["pairs"] = sqnjax.scbb(descent(2.7), cycle_length=1)
    found = small_study({"a": task, "b": task}, optimizers, lengths=lengths, seeds=2)
    rows = found.against("base")
    assert [row["task"] for row in rows] == ["a"] * 4 + ["b"] * 4 + [None] * 4
    assert [row["speedup"] for row in rows] == pytest.approx([2.7, 1, 0.5, 2.7] * 3, rel=0.02)
    assert rows[3]["speedup_sfo_calls"] == pytest.approx(2.7 / 2, rel=0.02)
    assert [row["reached"] for row in rows[:3]] == [True, True, False]
    assert rows[0]["difference"] == pytest.approx(0.99**540 - 0.99**200)
    assert {row["method"] for row in rows} == {method}
    scores = [row["score"] for row in found.profile("base", "steps")]
    assert scores == pytest.approx([1.3 / 3, 1, 1.3 / 3, 0, 1], abs=0.02)


def test_one_wild_run_does_not_make_a_loser_level():
    lengths, noise = 100 * 2 ** np.arange(7), 0.01 * np.random.default_rng(0).normal(size=(10, 7))
    costs = [np.tile(lengths, (10, 1))] * 2
    baseline = Curves(lengths, 800 / lengths * (1 + noise), *costs)
    rival = Curves(lengths, 2 * baseline.values, *costs).at(3)
    rival.values[0] = 1e6
    race = RaceByLengths(rival, baseline)
    assert race.difference.lower > 0
    assert race.speedup("steps").upper < 1
    assert RaceByLengths(baseline, rival).difference.upper < 0


def test_a_baseline_that_levels_off_is_no_slower_than_itself():
    steps = np.arange(0, 101, 5)
    values = np.tile(np.maximum(1 - steps / 20, 0.1), (3, 1))
    curves = Curves(steps, values, *[np.tile(steps, (3, 1))] * 2)
    assert Race(curves, curves).speedup("steps") == (1, 1, 1)


@pytest.mark.parametrize("name", coverage.CASES)
def test_the_intervals_cover_95_percent(name):
    repeats = 2000 if name.startswith(("a mean", "a paired")) else 200  # those are near 95%
    assert min(coverage.share_covered(name, repeats, seeds) for seeds in (3, 10)) >= 0.93


def test_and_are_not_needlessly_wide():
    rng = np.random.default_rng(0)
    found = [coverage.CASES["a speed-up of 2"](rng, 10)[0] for _ in range(50)]
    assert np.mean([each.upper / each.lower for each in found]) < 1.15


@pytest.mark.parametrize("name", coverage.TWINS)
def test_an_optimizer_is_seldom_called_better_than_itself(name):
    assert coverage.share_called_better(name, repeats=300) <= 0.07


def test_algoperfs_scores_come_out_of_its_seconds():
    def read(name):
        with (Path(__file__).parent / "algoperf" / name).open() as file:
            return {row[0]: [float(x or "nan") for x in row[1:]] for row in [*csv.reader(file)][1:]}

    seconds, scores = read("seconds.csv"), read("scores.csv")
    found = profile_scores(performance_ratios(np.array(list(seconds.values()))))
    np.testing.assert_allclose(found, [scores[name][0] for name in seconds], atol=0.002)
