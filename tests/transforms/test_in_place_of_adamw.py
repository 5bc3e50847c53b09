"""`kronecker` works wherever `optax.adamw` stood. The manual's examples cover Flax and Equinox."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro import distributions
from numpyro.infer import SVI, Trace_ELBO, autoguide

import sqnjax
from tests.support import bowl, noisy_mean

PARAMS = {"w": jnp.linspace(-1, 0, 6).reshape(2, 3) ** 3, "b": jnp.zeros(3)}


def train(tx, steps):
    def body(carry, _):
        updates, state = tx.update(jax.grad(bowl)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda p: jax.lax.scan(body, (p, tx.init(p)), length=steps)[0][0])(PARAMS)


@pytest.fixture(scope="module")
def plain():
    return train(sqnjax.kronecker(0.1, 0.01), 12)


@pytest.mark.parametrize(
    ("wrap", "steps"),
    [
        (lambda make: optax.MultiSteps(make(0.1, 0.01), 2), 24),
        (lambda make: optax.apply_if_finite(make(0.1, 0.01), 3), 12),
        (lambda make: optax.inject_hyperparams(make)(lambda _: 0.1, 0.01), 12),
        (
            lambda make: optax.partition({k: make(0.1, 0.01) for k in "wb"}, {k: k for k in "wb"}),
            12,
        ),
    ],
    ids=["MultiSteps", "apply_if_finite", "inject_hyperparams", "partition"],
)
def test_optaxs_wrappers_change_nothing(wrap, steps, plain):
    chex.assert_trees_all_close(train(wrap(sqnjax.kronecker), steps), plain, atol=1e-4)


def test_a_frozen_leaf_stays_put_and_decay_before_it_is_a_penalty():
    before = optax.add_decayed_weights(1.0), optax.freeze({"w": False, "b": True})
    end = train(optax.chain(*before, sqnjax.kronecker(optax.linear_schedule(0.1, 0, 400))), 400)
    curvature = 2 * np.linspace(0.5, 1.5, 6).reshape(2, 3)
    chex.assert_trees_all_close(
        end, {"w": curvature / (curvature + 1), "b": PARAMS["b"]}, atol=1e-3
    )


def test_numpyros_svi_finds_a_correlated_posterior(key):
    covariance = jnp.array([[1.0, 0.8], [0.8, 1.0]])

    def model():
        numpyro.sample("x", distributions.MultivariateNormal(jnp.array([1.0, -1.0]), covariance))

    guide = autoguide.AutoMultivariateNormal(model)
    tx = sqnjax.kronecker(optax.linear_schedule(0.05, 0, 2000))
    result = SVI(model, guide, tx, Trace_ELBO(16)).run(key, 2000, progress_bar=False)
    posterior = guide.get_posterior(result.params)
    np.testing.assert_allclose(posterior.mean, [1, -1], atol=0.05)
    np.testing.assert_allclose(posterior.covariance_matrix, covariance, atol=0.1)


def test_compare_counts_one_gradient_a_step_and_compiles_once_for_all_rates(key, compilations):
    def factory(rate):
        return sqnjax.kronecker(rate, weight_decay=rate / 100)

    def compare(rates):
        options = {"key": key, "num_runs": 2, "batch_size": 4, "max_steps": 100}
        return sqnjax.compare(problem, {"ours": (factory, {"rate": rates})}, metric=bowl, **options)

    problem = noisy_mean(noise=0.1)
    compare([0.2])
    compilations.clear()
    (runs,) = compare([0.05]).runs
    assert not compilations
    np.testing.assert_array_equal(runs.sfo_calls, 400)
    np.testing.assert_allclose(runs.params, 1, atol=0.2)
