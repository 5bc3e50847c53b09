"""`run` counts the gradients that anyone's optimizer takes through `value_fn`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import grad, lax

import sqnjax
from tests.support import noisy_mean

STEPS, BATCH = 12, 2
# Each takes the loss, the parameters and the count of steps. Beside it are its gradients in a run.
USES = {
    "a value": (lambda f, x, t: f(x + 1), 0),
    "a gradient": (lambda f, x, t: grad(f)(x + 1), 12),
    "a slope": (lambda f, x, t: jax.jvp(f, (x,), (x,))[1], 12),
    "under jit": (lambda f, x, t: jax.jit(grad(f))(x), 12),
    "under remat": (lambda f, x, t: grad(jax.checkpoint(f))(x), 12),
    "a product": (lambda f, x, t: jax.jvp(grad(f), (x,), (x,))[1], 24),
    "a product in reverse": (lambda f, x, t: grad(lambda y: grad(f)(y) @ x)(x), 24),
    "a Hessian of three columns": (lambda f, x, t: jax.hessian(f)(x)[0], 48),
    "five probes": (lambda f, x, t: jax.vmap(grad(f))(x + jnp.eye(5, 3))[0], 60),
    "at every third step": (lambda f, x, t: lax.cond(t % 3 == 0, grad(f), abs, x), 4),
    "in a scan": (lambda f, x, t: lax.fori_loop(0, 3, lambda _, y: grad(f)(y), x), 36),
    "in a growing loop": (lambda f, x, t: lax.fori_loop(0, t, lambda _, y: grad(f)(y), x), 66),
    "on a larger batch": (lambda f, x, t: grad(f)(x, jnp.ones((3 * BATCH, 3))), 36),
}


def using(use, name="value_fn"):
    def update(updates, count, params, **extras):
        return -0.1 * updates + 1e-3 * use(extras[name], params, count), count + 1

    return optax.GradientTransformationExtraArgs(lambda _: jnp.int32(0), update)


def run(tx, problem=None, **options):
    options = {"key": jax.random.key(0), "num_runs": 2, "batch_size": BATCH} | options
    return sqnjax.run(problem or noisy_mean(), tx, **options)


@pytest.mark.parametrize("name", USES)
def test_each_use_is_counted(name):
    use, gradients = USES[name]
    found = run(using(use), max_steps=STEPS)
    np.testing.assert_array_equal(found.sfo_calls, BATCH * (STEPS + gradients))


def test_counting_changes_no_step_and_a_budget_holds():
    extragradient = using(lambda f, x, t: grad(f)(x))
    found = run(extragradient, max_sfo_calls=100 * BATCH)
    np.testing.assert_array_equal(found.steps, 50)
    np.testing.assert_allclose(found.params, run(optax.sgd(0.099), max_steps=50).params)


def test_our_own_gradients_in_the_same_chain_count_once():
    tx = optax.chain(using(USES["a gradient"][0]), sqnjax.scale_by_sdlbfgs())
    found = run(tx, max_steps=STEPS)
    ours = found.diagnostics.extra_gradients
    np.testing.assert_array_equal(found.sfo_calls, BATCH * (2 * STEPS + ours))


def test_calls_of_gradient_fn_are_counted():
    problem = dataclasses.replace(noisy_mean(), gradient=lambda x, batch: x - batch.mean(0))
    found = run(using(lambda g, x, t: g(x) + g(-x), "gradient_fn"), problem, max_steps=STEPS)
    np.testing.assert_array_equal(found.sfo_calls, BATCH * 3 * STEPS)


def test_a_gradient_that_cannot_be_counted_is_refused():
    def use(f, x, t):
        return lax.while_loop(lambda y: grad(f)(y)[0] > 0, lambda y: y - 1, x)

    with pytest.raises(ValueError, match="cannot be counted"):
        run(using(use), max_steps=STEPS)
