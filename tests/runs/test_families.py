"""Any factory's numbers can be traced, whatever it does with them in Python."""

import functools

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import sqnjax
from tests.support import bowl, noisy_mean

GLOBALS = {}


def through_a_global(rate):
    GLOBALS["rate"] = rate
    return optax.sgd(lambda _: GLOBALS["rate"])


def in_loops(rate):
    def schedule(count):
        grown = jax.lax.fori_loop(0, 3, lambda _, x: x + rate / 9, 0.0)
        more = jax.lax.while_loop(lambda x: x < rate, lambda x: x + rate / 2.5, grown)
        return jax.lax.cond(count < 3, lambda: more, jax.jit(lambda: rate * grown))

    return optax.sgd(schedule)


FACTORIES = {
    "usual schedule": lambda x: optax.adamw(optax.warmup_cosine_decay_schedule(0, x, 2, 9, x / 9)),
    "an object": lambda x: optax.MultiSteps(optax.sgd(x), 2),
    "injected": lambda x: optax.inject_hyperparams(optax.sgd)(learning_rate=x),
    "in a branch": lambda x: optax.apply_if_finite(optax.sgd(x), 3),
    "a partial": lambda x: optax.sgd(functools.partial(lambda rate, _: rate, x)),
    "a default": lambda x: optax.sgd(lambda _, rate=x: rate),
    "an array": lambda x: optax.sgd(jnp.asarray(x, "float32")),
    "an integer": lambda x: optax.sgd(optax.linear_schedule(0.1, 0, int(100 * x))),
    "a key": lambda x: optax.noisy_sgd(x, key=jax.random.key(0)),
    "a global": through_a_global,
    "a test of its type": lambda x: optax.sgd(lambda _: x if isinstance(x, float) else 0.0),
    "loops and branches": in_loops,
    "a chain with ours": lambda x: optax.chain(sqnjax.scale_by_sdlbfgs(delta=x), optax.sgd(x)),
    "ours": lambda x: sqnjax.scbb(sqnjax.harmonic_schedule(x, 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FACTORIES)
def test_a_grid_compiles_once_and_gives_what_each_optimizer_gives_alone(name, key, compilations):
    factory, problem, options = FACTORIES[name], noisy_mean(), {"key": key, "max_steps": 6}
    grid = {name: (lambda x: factory(x), {"x": [0.1, 0.3]})}
    found = sqnjax.compare(problem, grid, metric=bowl, num_runs=1, **options).runs
    assert compilations.count("jit(advance)") <= 1
    for rate, runs in zip([0.1, 0.3], found, strict=True):
        chex.assert_trees_all_close(runs, sqnjax.run(problem, factory(rate), **options), rtol=1e-6)


def test_optimizers_that_differ_in_more_than_numbers_get_programs_of_their_own(key):
    problem, options = noisy_mean(), {"key": key, "max_steps": 6, "num_runs": 1}
    grid = {"adam": (optax.adam, {"learning_rate": [0.1], "nesterov": [False, True]})}
    found = sqnjax.compare(problem, grid, metric=bowl, **options).runs
    for nesterov, runs in zip([False, True], found, strict=True):
        alone = sqnjax.run(problem, optax.adam(0.1, nesterov=nesterov), **options)
        chex.assert_trees_all_close(runs, alone)


def test_compare_compiles_the_usual_schedule_once(key, compilations):
    problem, options = noisy_mean(), {"metric": bowl, "key": key, "num_runs": 2, "max_steps": 9}
    for rates in [0.5], [0.01, 0.03, 0.1]:
        optimizers = {"adamw": (FACTORIES["usual schedule"], {"x": rates})}
        means = [row["mean"] for row in sqnjax.compare(problem, optimizers, **options).table]
    assert means[0] > means[1] > means[2]
    assert compilations.count("jit(advance)") == 1
