import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqnjax
from sqnjax import curvature, theory

# f(x) = Σ (1 + cos xᵢ) has L = 1 and inf f = 0. The noise has σ² = 4 × 0.5² = 1.
START = jnp.array([1.0, 1.5, -2.0, 0.5])
WAVES = sqnjax.Problem(
    init=lambda key: START,
    sample=lambda key, size: 0.5 * jax.random.normal(key, (size, 4)),
    loss=lambda x, noise: jnp.sum(1 + jnp.cos(x)) + noise.mean(axis=0) @ x,
)
KNOWN = {"lipschitz": 1.0, "sigma": 1.0, "initial_gap": float(jnp.sum(1 + jnp.cos(START)))}
USEFUL = {
    "rsg": {},
    "rsdbfgs": {"delta": 1.0, "zeta": 1.0},
    "rscbb": {"lambda_min": 0.8, "lambda_max": 1.6},
}
positive = st.floats(0.1, 10)


def squared_gradient(x):
    return jnp.sum(jnp.sin(x) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", USEFUL)
def test_the_measured_gradient_is_under_a_bound_that_says_something(method, key):
    plan = theory.plan(WAVES, method, key=key, epsilon=0.5, **KNOWN, **USEFUL[method])
    runs = sqnjax.run(WAVES, key=key, num_runs=2000, **plan.settings)
    steps, batch = [plan.step_size] * plan.settings["max_steps"], plan.settings["batch_size"]
    assert plan.bound == pytest.approx(theory.gradient_bound(steps, batch, **plan.constants))
    assert runs.summary(squared_gradient).mean < plan.bound <= 0.5 < squared_gradient(START)
    assert 0.95 * plan.sfo_calls < runs.sfo_calls.max() <= plan.sfo_calls


@pytest.mark.slow
def test_the_bound_holds_for_varying_steps_and_batches(key):
    schedule, bounds = sqnjax.harmonic_schedule(8, 20), {"lower": 1.0, "upper": 2.0}
    steps = schedule(np.arange(100))
    output = sqnjax.RandomIterate(theory.iterate_probabilities(steps, lipschitz=1, **bounds))
    tx = sqnjax.sdbfgs(schedule, **USEFUL["rsdbfgs"])
    runs = sqnjax.run(
        WAVES, tx, key=key, num_runs=2000, batch_size=lambda k: 4 + k % 4, output=output
    )
    bound = theory.gradient_bound(steps, 4 + np.arange(100) % 4, **KNOWN, **bounds)
    assert runs.summary(squared_gradient).mean < bound < squared_gradient(START)


@given(
    lipschitz=positive,
    lower=positive,
    ratio=st.floats(1, 3),
    sigma=st.floats(0, 10),
    gap=positive,
    d_tilde=positive,
    epsilon=positive,
)
def test_each_corollary_follows_from_the_last(
    lipschitz, lower, ratio, sigma, gap, d_tilde, epsilon
):
    bounds = {"lipschitz": lipschitz, "lower": lower, "upper": lower * ratio}
    constants = bounds | {"sigma": sigma, "initial_gap": gap}
    budget = theory.budget_for_epsilon(epsilon, d_tilde=d_tilde, **constants)
    assert theory.budget_bound(budget, d_tilde=d_tilde, **constants) <= epsilon * (1 + 1e-9)
    batch = theory.batch_size_for_budget(1000, lipschitz=lipschitz, sigma=sigma, d_tilde=d_tilde)
    count = -(-1000 // batch)
    bound = theory.gradient_bound([theory.constant_step(**bounds)] * count, batch, **constants)
    assert bound == pytest.approx(2 * lipschitz * ratio**2 * gap / count + sigma**2 / batch)
    assert bound <= theory.budget_bound(1000, d_tilde=d_tilde, **constants)


def test_values_worked_by_hand():
    constants = {"lipschitz": 2, "lower": 1, "upper": 2, "sigma": 3, "initial_gap": 1, "d_tilde": 4}
    assert theory.batch_size_for_budget(100, lipschitz=2, sigma=3, d_tilde=4) == 8
    assert theory.budget_bound(100, **constants) == pytest.approx(0.32 * 8.5 + 1.2)
    assert theory.budget_for_epsilon(0.5, **constants) == 36**2 * 4 + 256
    assert (theory.total_sfo_calls(101), theory.total_sfo_calls(101, cycle_length=5)) == (202, 122)


def test_models_report_the_papers_bounds():
    lower, upper = theory.eigenvalue_bounds(curvature.damped_bfgs(), zeta=1e-4)
    assert (lower, upper) == (1e-4, 1e3 + 1e-4)
    assert theory.constant_step(lipschitz=1, lower=lower, upper=upper) == pytest.approx(1e-10, 1e-3)
    assert theory.eigenvalue_bounds(curvature.barzilai_borwein(lambda_min=2, lambda_max=3)) == (
        1,
        3,
    )
    assert theory.eigenvalue_bounds(curvature.damped_bfgs(delta=2), zeta=1) == (1, 2)  # B₁ = I ≺ δI
    with pytest.raises(ValueError, match="no bounds"):
        theory.eigenvalue_bounds(curvature.regularized_bfgs(), zeta=1)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([0.1, 0.6], r"\[1\] is 0.6, above.* = 0.5"),
        ([0.5, 0.5], "at the limit.* = 0.5"),
        ([0.1, 0], "positive"),
    ],
)
def test_steps_outside_the_theorem_are_refused(steps, message):
    with pytest.raises(ValueError, match=message):
        theory.iterate_probabilities(steps, lipschitz=1, lower=1, upper=2)
    with pytest.raises(ValueError, match=message):
        theory.gradient_bound(steps, 1, lower=1, upper=2, **KNOWN)


@pytest.mark.parametrize("method", USEFUL)
def test_a_plan_estimates_the_constants_and_keeps_to_its_budget(method, key):
    plan = theory.plan(WAVES, method, key=key, max_sfo_calls=10_000, **USEFUL[method])
    assert {name: plan.constants[name] for name in KNOWN} == pytest.approx(KNOWN, rel=0.1)
    assert 9_900 < plan.sfo_calls <= 10_000


def test_the_papers_own_hyperparameters_give_a_warning(key):
    with pytest.warns(RuntimeWarning, match="steps of 1.0e-10: too many to run"):
        plan = theory.plan(WAVES, "rsdbfgs", key=key, epsilon=0.5, **KNOWN)
    with pytest.raises(ValueError, match="Set max_steps"):
        sqnjax.run(WAVES, key=key, **plan.settings)


def test_a_plan_asks_for_what_it_cannot_know(key):
    with pytest.raises(ValueError, match="either epsilon or max_sfo_calls"):
        theory.plan(WAVES, "rsg", key=key)
    quadratic = sqnjax.problems.noisy_quadratic(key, 3, spectrum=[1])
    with pytest.raises(ValueError, match="Pass initial_gap"):
        theory.plan(quadratic, "rsg", key=key, epsilon=1, lipschitz=1, sigma=1)


def test_one_step_descends_as_lemma_2_1_says(key):
    alpha, lower, upper, batch = 0.1, 1.0, 2.0, 2
    tx = sqnjax.sdbfgs(alpha, **USEFUL["rsdbfgs"])

    def metrics(x):
        return jnp.sum(1 + jnp.cos(x)), squared_gradient(x)

    runs = sqnjax.run(
        WAVES, tx, key=key, num_runs=4000, batch_size=batch, max_steps=30, metrics=metrics
    )
    loss, gradient = (values.mean(axis=0) for values in runs.history.metrics)
    allowed = -alpha * lower * gradient + alpha**2 * upper**2 / 2 * (gradient + 1 / batch)
    assert (np.diff(loss) <= allowed[:-1]).all()
    assert allowed[0] < 0


@pytest.mark.parametrize("factory", [sqnjax.sdbfgs, sqnjax.scbb])
def test_harmonic_steps_drive_the_gradient_toward_zero(factory, key):
    tx = factory(sqnjax.harmonic_schedule(2, 20), **USEFUL["r" + factory.__name__])
    runs = sqnjax.run(
        WAVES, tx, key=key, num_runs=50, max_steps=4000, metrics=squared_gradient, record_every=400
    )
    early, late = runs.history.metrics.mean(axis=0)[np.array([1, 10])]
    assert late < early / 5 < 0.01
