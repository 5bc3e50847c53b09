import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax

RANDOM = np.random.default_rng(0)
START = {"w": RANDOM.normal(size=20) / 3, "b": np.array(0.5)}


def interior_and_boundary(p, batch):
    return jnp.sin(batch[0] @ p["w"]) + p["b"], 3 * batch[1] @ p["w"], p["b"] - 1


def coupled(p, batch):
    return jnp.cumsum(jnp.sin(batch[0] @ p["w"])) / 3 + p["b"]


def batch_of(rows):
    return RANDOM.normal(size=(rows, 20)) / 3, RANDOM.normal(size=(3, 20)) / 3


def stepped(residuals, batch, steps, tx=None):
    tx = tx or sqnjax.gauss_newton()

    def step(carry, _):
        grad = jax.grad(sqnjax.mean_squares(residuals))(carry[0], batch)
        updates, state = tx.update(grad, *carry[::-1], residual_fn=residuals, batch=batch)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (START, tx.init(START)), length=steps)[0]


def literal_step(residuals, batch):
    x, unravel = jax.flatten_util.ravel_pytree(START)

    def flat(x):
        return jax.flatten_util.ravel_pytree(residuals(unravel(x), batch))[0]

    r, j, second = jax.jit(lambda x: (flat(x), jax.jacfwd(flat)(x), jax.hessian(flat)(x)))(x)
    solve = np.linalg.solve(j.T @ j + r @ r * np.eye(len(x)), j.T)
    d = -solve @ r
    return (x + d - solve @ (second @ d @ d) / 2)[1:]


@pytest.mark.parametrize("rows", [8, 50], ids=["fewer residuals", "fewer parameters"])
def test_a_step_is_the_formulas_and_takes_about_one_pass_a_row(rows):
    batch = batch_of(rows)
    params, state = stepped(interior_and_boundary, batch, 1)
    np.testing.assert_allclose(params["w"], literal_step(interior_and_boundary, batch), rtol=1e-9)
    assert sqnjax.diagnostics(state).extra_gradients == 5  # the boundary rounds up to a pass


def test_rows_that_depend_on_each_other_cost_one_step_and_are_then_right():
    batch = batch_of(50)
    params, state = stepped(coupled, batch, 2)
    np.testing.assert_allclose(params["w"], literal_step(coupled, batch), rtol=1e-9)
    assert sqnjax.diagnostics(state).extra_gradients == (1 + 3) + (21 + 3)


def test_a_jacobian_that_would_not_fit_is_never_made(monkeypatch):
    monkeypatch.setattr("sqnjax.steps._gauss_newton._MOST_BYTES", 0)
    monkeypatch.delattr("sqnjax.curvature._jacobian.Residuals.jacobian")
    batch = batch_of(50)
    np.testing.assert_allclose(stepped(coupled, batch, 1)[0]["w"], literal_step(coupled, batch))


def test_a_frozen_leaf_stays_put_and_a_bad_batch_changes_nothing():
    tx, batch = (
        optax.chain(optax.freeze({"w": False, "b": True}), sqnjax.gauss_newton()),
        batch_of(8),
    )
    params = stepped(interior_and_boundary, batch, 20, tx)[0]
    assert params["b"] == 0.5
    np.testing.assert_allclose(interior_and_boundary(params, batch)[0], 0, atol=1e-6)
    params, state = stepped(interior_and_boundary, (batch[0] * np.nan, batch[1]), 2)
    assert (state.damping, (params["w"] == START["w"]).all()) == (1, True)


def test_run_passes_the_residuals_and_charges_every_pass(key):
    x = RANDOM.normal(size=(100, 20))
    loss = sqnjax.mean_squares(lambda w, rows: rows @ (w - 1))
    problem, tx = sqnjax.problems.finite_sum(loss, np.zeros(20), x), sqnjax.gauss_newton()
    runs = sqnjax.run(problem, tx, key=key, num_runs=2, batch_size=40, max_steps=20)
    np.testing.assert_allclose(runs.params, 1)
    assert runs.sfo_calls.tolist() == [20 * 40 * 5] * 2
    with pytest.raises(ValueError, match="residual_fn"):
        tx.update(x, tx.init(x), x)
