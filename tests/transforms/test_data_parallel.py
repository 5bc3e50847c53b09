"""Replicas take the steps that one device would take on the whole batch."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

import sqnjax
from tests.support import EVERY_OPTIMIZER, SELF_TUNING, case

OPTIMIZERS = EVERY_OPTIMIZER | SELF_TUNING
ROWS = np.random.default_rng(0).normal(size=(2, 8, 4))


def loss(w, rows):
    return jnp.mean(jnp.logaddexp(0, rows[..., 1:] @ w - rows[..., 0])) + w @ w / 10


def fit(tx, value_fn, averaged=lambda x: x):
    def step(carry, _):
        value, grad = jax.value_and_grad(value_fn)(carry[0])
        extras = {"value_fn": value_fn, "value": value, "grad": grad}
        updates, state = tx.update(averaged(grad), carry[1], carry[0], **extras)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (jnp.ones(3), tx.init(jnp.ones(3))), length=6)[0][0]


def mean(x):
    return jax.lax.pmean(x, "devices")


def on_devices(function, **options):
    mesh, split = Mesh(jax.devices()[:2], ("devices",)), jax.P("devices")
    mapped = jax.shard_map(
        lambda x: function(x)[None], mesh=mesh, in_specs=split, out_specs=split, **options
    )
    return jax.jit(mapped)(ROWS)


@pytest.mark.parametrize("name", [case(name) for name in OPTIMIZERS])
def test_replicas_take_the_steps_of_the_whole_batch(name):
    tx = OPTIMIZERS[name](0.1)
    whole = fit(tx, lambda w: loss(w, ROWS))
    for found in (
        jax.pmap(lambda rows: fit(tx, lambda w: mean(loss(w, rows)), mean), "devices")(ROWS),
        on_devices(lambda rows: fit(tx, lambda w: loss(w, rows), mean), check_vma=False),
        on_devices(lambda rows: fit(tx, lambda w: mean(loss(w, rows)))),
    ):
        first, second = np.asarray(found)
        np.testing.assert_array_equal(first, second)
        np.testing.assert_allclose(first, whole, atol=1e-8)


@pytest.mark.parametrize("axis", ["devices", None])
def test_a_model_for_each_device_stays_its_own(axis):
    tx = sqnjax.ssbroyden()  # Its searches take other numbers of trips on each device.
    found = jax.pmap(lambda rows: fit(tx, lambda w: loss(w, rows)), axis)(ROWS * [[[1]], [[30]]])
    alone = [fit(tx, lambda w, x=rows: loss(w, x)) for rows in ROWS * [[[1]], [[30]]]]
    np.testing.assert_allclose(found, alone, atol=1e-8)


def test_runs_that_stop_at_different_times_do_not_wait_for_each_other(key):
    problem = sqnjax.problems.noisy_quadratic(key, 5, spectrum=(0.1, 1))

    def steps(key):
        options = {"batch_size": 5, "max_steps": 500, "stop": problem.within(0.05)}
        return sqnjax.run(problem, sqnjax.sdbfgs(0.1), key=key, **options).steps

    keys = jax.random.split(key)
    found = np.asarray(jax.pmap(steps, "devices")(keys))
    assert found[0] != found[1]
    np.testing.assert_array_equal(found, list(map(steps, keys)))
