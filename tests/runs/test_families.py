"""Any factory's numbers can be traced, whatever it does with them in Python."""

import functools

import chex
import jax
import jax.numpy as jnp
import optax
import pytest

import sqnjax
from sqnjax.runs._families import Family
from tests.support import bowl, descend, noisy_mean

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
    "ours": lambda x: sqnjax.scbb(sqnjax.harmonic_schedule(x, 1)),
}


@pytest.mark.parametrize("name", FACTORIES)
def test_a_member_is_what_the_factory_makes(name):
    factory, start = FACTORIES[name], jnp.zeros(2, "float32")
    family = Family.around(factory(0.1), [factory(0.2)])
    traced = jax.jit(lambda numbers: descend(family.member(numbers), bowl, start, 6)[0])
    for rate in 0.3, 0.1:
        expected = descend(factory(rate), bowl, start, 6)[0]
        chex.assert_trees_all_close(traced(family.numbers_of(factory(rate))), expected, rtol=1e-5)


def test_an_optimizer_that_differs_in_anything_else_is_no_member():
    family = Family.around(optax.adam(0.1), [optax.adam(0.2)])
    others = optax.adam(0.1, b1=0.5), optax.adam(0.1, nesterov=True), optax.lion(0.1)
    assert [family.numbers_of(each) for each in others] == [None] * 3


def test_compare_compiles_the_usual_schedule_once(key, compilations):
    problem, options = noisy_mean(), {"metric": bowl, "key": key, "num_runs": 2, "max_steps": 9}
    for rates in [0.5], [0.01, 0.03, 0.1]:
        optimizers = {"adamw": (FACTORIES["usual schedule"], {"x": rates})}
        means = [row["mean"] for row in sqnjax.compare(problem, optimizers, **options).table]
    assert means[0] > means[1] > means[2]
    assert sum(name.startswith("jit(_run_") for name in compilations) == 1
