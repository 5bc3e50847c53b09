import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import sqnjax
from tests.support import noisy_mean


def error(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.slow
def test_a_grid_gives_a_tidy_table_a_plot_and_one_compilation_per_optimizer(key, compilations):
    problem, options = (
        noisy_mean(),
        {"key": key, "num_runs": 8, "max_steps": 200, "record_every": 20},
    )
    optimizers = {
        "sgd": (optax.sgd, {"learning_rate": [0.03, 1, 100.0]}),
        "scbb": (sqnjax.scbb, {"learning_rate": np.array([0.03, 0.5]), "cycle_length": [2, 3]}),
        "adam": optax.adam(0.1),
    }
    result = sqnjax.compare(problem, optimizers, metric=error, **options)
    assert compilations.count("jit(advance)") == 3

    table = pd.DataFrame(result.table)
    assert table.optimizer.tolist() == ["sgd"] * 3 + ["scbb"] * 4 + ["adam"]
    assert table.diverged.tolist() == [0, 0, 8, 0, 0, 0, 0, 0]
    assert result.best()["sgd"] == 0
    errors = ((sqnjax.run(problem, optax.sgd(0.03), metrics=error, **options).params - 1) ** 2).sum(
        1
    )
    interval = scipy.stats.ttest_1samp(np.asarray(errors), 0).confidence_interval(0.95)
    assert (table.lower[0], table.upper[0]) == pytest.approx(interval)
    labels = [line.get_label() for line in result.plot(Figure().subplots()).lines]
    assert (labels[0], labels[2]) == ("sgd, learning_rate=0.03", "adam")


@pytest.mark.parametrize(
    ("optimizers", "metric", "message"),
    [
        ({}, error, "empty"),
        ({"sgd": optax.sgd}, error, "a factory with its grid"),
        ({"sgd": (optax.sgd, {"learning_rate": 0.1})}, error, "a list of values"),
        ({"sgd": optax.sgd(0.1)}, jnp.abs, "one number"),
    ],
)
def test_bad_arguments_are_explained(optimizers, metric, message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        sqnjax.compare(noisy_mean(), optimizers, metric=metric, key=key, max_steps=1)


def test_a_metric_that_is_not_finite_or_has_exploded_never_wins(key):
    problem, options = noisy_mean(), {"key": key, "num_runs": 8, "batch_size": 4, "max_steps": 60}
    runs = sqnjax.run(problem, optax.sgd(0.3), **options)

    def metric(x):
        return jnp.where(jnp.allclose(x, runs.params[0]), jnp.nan, error(x))

    with pytest.warns(RuntimeWarning, match="not finite in 1 of sgd's runs"):
        found = sqnjax.compare(
            problem, {"sgd": (optax.sgd, {"learning_rate": [5.0, 0.3]})}, metric=metric, **options
        )
    assert found.best() == {"sgd": 1}
    assert [(row["diverged"], row["exploded"]) for row in found.table] == [(0, 8), (1, 0)]
    with pytest.warns(RuntimeWarning, match="not finite in 1 of the runs"):
        assert np.isnan(runs.summary(metric).mean)
    with pytest.warns(RuntimeWarning, match="exploded in 1 of the runs"):
        runs.summary(lambda x: jnp.nan_to_num(metric(x), nan=1e22))
