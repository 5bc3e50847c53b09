import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import sqnjax
from sqnjax import RandomIterate, run
from tests.support import noisy_mean

# With a step of 1, x counts the updates made. The "gradient" is smallest at x = 6.
COUNTER = sqnjax.Problem(
    init=lambda key: 0.0, sample=lambda key, size: None, gradient=lambda x, _: x - 6
)
COUNT_UP = optax.stateless(lambda updates, _: jnp.ones_like(updates))


def assert_follows(steps, probabilities):
    counts, possible = np.bincount(steps, minlength=len(probabilities)), probabilities > 0
    assert len(counts) == len(probabilities)
    assert not counts[~possible].any()
    assert (
        scipy.stats.chisquare(counts[possible], len(steps) * probabilities[possible]).pvalue > 1e-3
    )


def test_r_follows_the_theorems_probabilities_and_x_r_has_had_r_minus_1_updates(key):
    probabilities = sqnjax.theory.iterate_probabilities(
        [1, 0.2, 2, 0.5, 1.9], lipschitz=1, lower=1, upper=1
    )
    runs = run(COUNTER, COUNT_UP, key=key, num_runs=5000, output=RandomIterate(probabilities))
    assert_follows(runs.steps, probabilities)
    np.testing.assert_array_equal(runs.params, runs.steps)


@pytest.mark.parametrize(
    ("tx", "affordable"), [(optax.sgd(0.1), 12), (sqnjax.sdbfgs(0.1), 6), (sqnjax.scbb(0.1), 10)]
)
def test_r_is_drawn_from_the_steps_that_the_budget_pays_for(tx, affordable, key):
    runs = run(
        noisy_mean(),
        tx,
        key=key,
        num_runs=3000,
        batch_size=2,
        max_sfo_calls=25,
        output=RandomIterate(),
    )
    assert_follows(runs.steps, np.full(affordable, 1 / affordable))


def test_a_budget_cuts_the_probabilities_short(key):
    output = RandomIterate([0.1, 0.3, 0.6])
    runs = run(COUNTER, COUNT_UP, key=key, num_runs=3000, max_sfo_calls=2, output=output)
    assert_follows(runs.steps, np.array([0.25, 0.75]))


@pytest.mark.parametrize("separate", [False, True])
def test_two_phase_returns_the_best_candidate_and_pays_for_all(separate, key):
    output = RandomIterate(num_candidates=3, num_samples=300, separate_runs=separate)
    runs = run(
        COUNTER,
        COUNT_UP,
        key=key,
        num_runs=4000,
        max_sfo_calls=900 + 7 * (3 if separate else 1),
        output=output,
    )
    largest_of_three = np.diff((np.arange(8) / 7) ** 3)
    assert_follows(runs.params.astype(int), largest_of_three)
    np.testing.assert_array_equal(runs.sfo_calls, runs.steps + 900)
    assert runs.steps.mean() == pytest.approx(
        9 if separate else largest_of_three @ np.arange(7), 0.03
    )


def test_two_phase_can_prefer_an_earlier_candidate(key):
    runs = run(
        COUNTER,
        COUNT_UP,
        key=key,
        num_runs=50,
        max_steps=12,
        output=RandomIterate(num_candidates=200, num_samples=1),
    )
    assert (runs.params == 6).all()
    assert (runs.steps == 11).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"probabilities": [1.5, -0.5]}, r"probabilities\[1\] is -0.5"),
        ({"probabilities": [float("nan"), 1]}, r"probabilities\[0\] is nan"),
        ({"probabilities": [[1.0]]}, "shape"),
        ({"probabilities": []}, "sum to 0"),
        ({"num_candidates": 3}, "num_samples is 0"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        RandomIterate(**options)
