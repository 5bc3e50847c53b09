"""`for_numpyro` lets NumPyro's `SVI` use an optimizer that needs `value_fn`."""

import pickle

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

MEAN, COVARIANCE = jnp.array([300.0, -0.02]), jnp.array([[100.0, 0.095], [0.095, 1e-4]])


def model():
    numpyro.sample("x", distributions.MultivariateNormal(MEAN, COVARIANCE))


def fitted(tx, steps, guide=autoguide.AutoNormal, **options):
    guide = guide(model)
    svi = SVI(model, guide, tx, Trace_ELBO(8))
    return guide, svi.run(jax.random.key(0), steps, progress_bar=False, **options)


def test_sqn_finds_a_badly_scaled_and_correlated_posterior():
    tx = pickle.loads(pickle.dumps(sqnjax.for_numpyro(sqnjax.sqn(1.0))))
    guide, result = fitted(tx, 2000, autoguide.AutoMultivariateNormal)
    posterior = guide.get_posterior(result.params)
    np.testing.assert_allclose((posterior.mean - MEAN) / np.diag(COVARIANCE) ** 0.5, 0, atol=0.05)
    np.testing.assert_allclose(posterior.covariance_matrix, COVARIANCE, rtol=0.1)
    assert (
        0
        < sqnjax.diagnostics(result.state).pairs
        == sqnjax.diagnostics(result.state).extra_gradients
    )


def test_an_optimizer_that_needs_no_loss_takes_numpyros_own_steps():
    ours, theirs = (
        fitted(x, 20)[1] for x in (sqnjax.for_numpyro(optax.adam(0.1)), optax.adam(0.1))
    )
    chex.assert_trees_all_close(ours.state.optim_state, theirs.state.optim_state)


@pytest.mark.parametrize("tx", [sqnjax.sqn(1.0), sqnjax.sdlbfgs(1e-8), sqnjax.tuning_free(10)])
def test_forward_mode_and_stable_updates_take_the_same_steps(tx):
    plain = fitted(sqnjax.for_numpyro(tx), 10)[1]
    other = fitted(
        sqnjax.for_numpyro(tx), 10, stable_update=True, forward_mode_differentiation=True
    )[1]
    assert np.isfinite(plain.losses).all()
    chex.assert_trees_all_close(other.params, plain.params, rtol=1e-6)


def test_a_stable_update_skips_a_loss_that_is_not_finite():
    optim = sqnjax.for_numpyro(sqnjax.sqn(1.0))
    state = optim.init({"x": jnp.array(-1.0)})
    (value, _), after = optim.eval_and_stable_update(lambda p: (jnp.log(p["x"]), None), state)
    assert np.isnan(value)
    chex.assert_trees_all_equal(after, state)


def test_mistakes_name_the_cure():
    with pytest.raises(ValueError, match=r"sqnjax\.for_numpyro"):
        fitted(sqnjax.sqn(1.0), 1)
    with pytest.raises(TypeError, match="takes an optax transformation"):
        sqnjax.for_numpyro(sqnjax.sqn)
