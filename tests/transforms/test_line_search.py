"""The line search as a step rule, and the models that come with it."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax import curvature
from sqnjax.curvature._symmetric import Symmetric
from sqnjax.steps._line_search import Trial, line_search
from tests import reference
from tests.support import SEARCHES, bowl, checks_of_grad, descend, noisy_mean

every_search = pytest.mark.parametrize("name", SEARCHES)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("scale", [1e-9, 0.03, 1, 40, 1e9])
@pytest.mark.parametrize(
    "line",
    [
        lambda t: (t - 1) ** 2,
        lambda t: jnp.exp(t) - 3 * t,
        lambda t: -jnp.log(2 - t) - t,
        lambda t: jnp.cos(t + 0.1) + t**2 / 50,
    ],
)
def test_the_step_meets_the_strong_wolfe_conditions(line, scale):
    def evaluate(step):
        value, slope = map(np.float64, jax.value_and_grad(line)(scale * step))
        return Trial(step, value, scale * slope, None)

    start = evaluate(np.float64(0))
    with np.errstate(all="ignore"):
        best, evaluations = line_search(evaluate, start, round_off=0.0)
    assert best.value <= start.value + 1e-4 * best.step * start.slope
    assert abs(best.slope) <= 0.9 * abs(start.slope)
    assert evaluations <= 12


@pytest.mark.parametrize(
    "model", [curvature.self_scaled_broyden(), curvature.limited_broyden(memory_size=6)]
)
def test_the_update_is_the_published_one(model):
    rng, state, inverse = np.random.default_rng(0), model.init(jnp.zeros(20)), np.eye(20)
    for pair in range(6):
        s = rng.normal(size=20)
        y = s * rng.uniform(0.1, 10, 20) * 3.0 ** (pair % 3 - 1)
        state = jax.jit(model.absorb)(state, s, y, np.linalg.solve(inverse, s))[0]
        inverse = reference.self_scaled_broyden(inverse, s, y, first=pair == 0)
    found = jax.vmap(functools.partial(model.precondition, state))(jnp.eye(20))
    np.testing.assert_allclose(found, inverse, atol=1e-10)


def test_a_large_matrix_that_defers_its_updates_is_the_same_matrix():
    rng, n = np.random.default_rng(0), 1001
    matrix, expected, vector = Symmetric.identity(jnp.zeros(n)), np.eye(n), rng.normal(size=n)
    for _ in range(35):
        factor, rows, signs = rng.uniform(0.5, 2), rng.normal(size=(3, n)), np.array([1, -1, 1.0])
        matrix = jax.jit(Symmetric.changed)(matrix, factor, rows, signs)
        expected = factor * expected + (rows.T * signs) @ rows
    assert matrix.waiting == 3
    np.testing.assert_allclose(matrix.times(vector), expected @ vector, rtol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        curvature.self_scaled_broyden(),
        curvature.inverse_bfgs(),
        curvature.limited_broyden(memory_size=3),
        curvature.scaled_lbfgs(),
        curvature.damped_lbfgs(),
        curvature.damped_bfgs(),
    ],
)
def test_any_model_descends_rosenbrocks_valley(model):
    path, _ = descend(sqnjax.with_line_search(model), rosenbrock, jnp.zeros(10), 3000)
    assert (np.diff(jax.vmap(rosenbrock)(path)) <= 1e-20).all()
    np.testing.assert_allclose(path[-1], 1, atol=1e-4)


@pytest.mark.parametrize("model", [curvature.self_scaled_broyden(), curvature.scaled_lbfgs()])
@pytest.mark.parametrize("size", [1, 5])
def test_the_new_models_also_work_with_a_learning_rate(model, size):
    chain = optax.chain(sqnjax.scale_by_quasi_newton(model), optax.scale(-0.3))
    for tx in sqnjax.quasi_newton(model, 0.3), chain:
        np.testing.assert_allclose(descend(tx, bowl, jnp.zeros(size), 80)[0][-1], 1, atol=1e-6)


@every_search
def test_only_checks_evaluate_a_point_twice_and_each_is_counted(name):
    seen = []

    def loss(x):
        jax.debug.callback(lambda x: seen.append(tuple(np.asarray(x))), x)
        return rosenbrock(x)

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state

    tx, x = SEARCHES[name](None), jnp.zeros(4)
    state = tx.init(x)
    for _ in range(15):
        x, state = step(x, state)
    assert 15 < sqnjax.diagnostics(state).extra_gradients == len(seen) - 1
    assert len(seen) == len(set(seen)) + checks_of_grad(15)


@every_search
def test_a_failed_search_moves_nothing_and_the_next_one_works(name):
    tx, x = SEARCHES[name](None), jnp.zeros(3)
    update = jax.jit(tx.update, static_argnames="value_fn")

    def uphill(x):
        """The values of `bowl`, with the negative of its gradient."""
        return 2 * jax.lax.stop_gradient(bowl(x)) - bowl(x)

    grad = jax.grad(uphill)(x)
    updates, state = update(grad, tx.init(x), x, value=uphill(x), grad=grad, value_fn=uphill)
    assert np.abs(updates).max() < 1e-12
    np.testing.assert_allclose(descend(tx, bowl, x, 20, state)[0][-1], 1, atol=1e-8)


@pytest.mark.parametrize("with_loss", [True, False])
def test_the_runner_charges_the_search_and_needs_no_loss(with_loss, key):
    problem = noisy_mean(noise=0.0)
    oracle = {"loss": problem.loss} if with_loss else {"gradient": jax.grad(problem.loss)}
    problem = sqnjax.Problem(init=problem.init, sample=problem.sample, **oracle)
    runs = sqnjax.run(problem, sqnjax.ssbroyden(), key=key, num_runs=3, batch_size=4, max_steps=5)
    np.testing.assert_allclose(runs.params, 1)
    np.testing.assert_array_equal(runs.sfo_calls, 4 * (5 + runs.diagnostics.extra_gradients))


def test_a_matrix_too_large_names_the_limited_form():
    with pytest.raises(ValueError, match=r"ssbroyden\(memory_size="):
        sqnjax.ssbroyden().init(jnp.zeros(20_000))


@pytest.mark.slow
def test_an_epidemic_in_float32_neither_stalls_nor_crashes_its_solver():
    def infected(rates):
        def field(t, y, a):
            return jnp.stack([-a[0] * y[0] * y[1], a[0] * y[0] * y[1] - a[1] * y[1]])

        options = {
            "saveat": diffrax.SaveAt(ts=jnp.linspace(0, 5, 20)),
            "stepsize_controller": diffrax.PIDController(1e-5, 1e-5),
        }
        start, term = jnp.array([990.0, 10.0]), diffrax.ODETerm(field)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.01, start, rates, **options).ys[
            :, 1
        ]

    with jax.enable_x64(False):
        seen = infected(jnp.array([0.003, 0.6]))
        tx, loss = sqnjax.ssbroyden(), lambda rates: jnp.mean((infected(rates) - seen) ** 2)
        fit = jax.jit(lambda start: descend(tx, loss, start, 40)[0][-1])
        for start in [0.005, 0.4], [0.004, 1.0], [0.001, 0.1]:
            np.testing.assert_allclose(fit(jnp.array(start)), [0.003, 0.6], rtol=1e-3)
