"""What `sqn` promises beyond the contract: its rule, its shapes, and its safety."""

import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

import sqnjax
from experiments.benchmarks.networks.cost import GPT2
from sqnjax.core._trees import nbytes
from sqnjax.transforms._sqn.factors import rescaled, reshaped
from sqnjax.transforms._sqn.layout import Layout
from tests.support import all_finite, bowl, checks_of_grad, descend, last, noisy_mean

pytestmark = pytest.mark.usefixtures("float32")

# A model of each kind: dense alone, dense over Kronecker factors, diagonal, and Kronecker.
SHAPES = [(12,), (15, 10), (1100,), (40, 30)]
every_kind = pytest.mark.parametrize("shape", SHAPES, ids=str)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def decaying(steps, peak=1.0, **options):
    return sqnjax.sqn(optax.linear_schedule(peak, 0.0, steps), **options)


def fit(tx, loss, start, steps, seed=0, passed=("grad", "value")):
    """The manual's loop, on loss(params, key). Returns the last parameters and state."""

    def step(carry, key):
        value_fn = functools.partial(loss, key=key)
        value, grad = jax.value_and_grad(value_fn)(carry[0])
        extras = {name: x for name, x in (("grad", grad), ("value", value)) if name in passed}
        updates, state = tx.update(grad, carry[1], carry[0], value_fn=value_fn, **extras)
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(seed), steps)
    return jax.lax.scan(step, (start, tx.init(start)), keys)[0]


def regression(shape, noise=0.1, batch=32):
    """Least squares whose answer is all ones. The columns are correlated, unless they are many."""
    if shape[0] > 100:
        return lambda w, key: jnp.sum((w - 1 - noise * jax.random.normal(key, shape)) ** 2)

    def loss(w, key):
        x, y = jnp.split(jax.random.normal(key, (batch, shape[0] + 1)), [shape[0]], axis=1)
        return jnp.mean(((x + x[:, :1]) @ (w - 1).reshape(shape[0], -1) - noise * y) ** 2)

    return loss


def inverse_curvature(state, like):
    layout, q = Layout(like), state.curvature

    def times(v):
        whitened = q.times(layout, layout.stack(v.reshape(like.shape)))
        return layout.unstack(q.transposed_times(layout, whitened), like).ravel()

    return np.asarray(jax.vmap(times)(jnp.eye(like.size)), float)


@pytest.mark.parametrize("columns", [1, 2, 7])
def test_the_rule_for_one_factor_is_its_formula(columns):
    rng = np.random.default_rng(0)
    q, a, u = rng.normal(size=(6, 6)), *rng.normal(size=(2, 6, columns))
    found = reshaped(*(jnp.array(x)[None] for x in (q, 1e3 * a, u)), 0.6)[0]
    a *= np.linalg.norm(u) / np.linalg.norm(a)
    expected = q - 0.6 * (a @ a.T - u @ u.T) @ q / np.linalg.norm(a @ a.T + u @ u.T)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    ratios = jnp.array([0, 1, 17, 1e-4])
    scales = [1, 1, 9**-0.25, (0.50005 * 0.1) ** -0.25]
    np.testing.assert_allclose(rescaled(ratios, 0.5, 0.01), scales, rtol=1e-6)


# At a saddle the response differs from the probe even when P is right, so P keeps some jitter.
@pytest.mark.parametrize(("sign", "tolerance"), [(1, 0.03), (-1, 0.3)])
def test_p_inverts_the_size_of_each_curvature(sign, tolerance):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    spectrum = np.geomspace(1, 1e4, 8)
    hessian = jnp.array(rotation * (spectrum * sign ** np.arange(8)) @ rotation.T)
    x = jnp.full(8, 1e-3)
    _, state = fit(sqnjax.sqn(0.0), lambda x, key: x @ hessian @ x / 2, x, 3000)
    p = inverse_curvature(state, x)
    assert np.linalg.eigvalsh(p)[0] > 0
    np.testing.assert_allclose(abs(np.linalg.eigvals(p @ hessian)), 1, atol=tolerance)


def test_a_batch_does_not_touch_the_p_that_multiplies_its_gradient():
    loss, tx = regression((12,)), sqnjax.sqn(1e-3)
    x, state = fit(tx, loss, jnp.zeros(12), 30)
    g = jax.grad(loss)(x, jax.random.key(1))

    def step(curvature):
        value_fn = lambda p: g @ (p - x) + curvature * jnp.sum((p - x) ** 2)  # noqa: E731
        return tx.update(g, state, x, value_fn=value_fn, grad=g)

    (first, one), (second, other) = step(0.1), step(3.0)
    np.testing.assert_array_equal(first, second)
    assert not np.allclose(one.curvature.dense, other.curvature.dense, rtol=1e-3)


@every_kind
def test_scaling_the_loss_changes_nothing(shape):
    loss = regression(shape)
    end = jax.jit(
        lambda c: fit(decaying(200), lambda w, key: c * loss(w, key), jnp.zeros(shape), 200)[0]
    )
    usual = end(1.0)
    assert abs(usual - 1).max() < 0.1
    for power_of_two in 2.0**28, 2.0**-28:  # These are beyond 10^±8, and round alike.
        np.testing.assert_allclose(end(power_of_two), usual, atol=1e-5)
    for scale in 1e8, 1e-8:
        np.testing.assert_allclose(end(scale), usual, atol=5e-3)


@every_kind
def test_units_that_span_a_million_all_converge(shape):
    loss = regression(shape)

    @jax.jit
    def error(least, start):
        units = least * jnp.geomspace(1, 1e6, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
        start = jnp.broadcast_to(start * units, shape)
        end, _ = fit(decaying(3000), lambda w, key: loss(w / units, key), start, 3000)
        return abs(end / units - 1).max()

    errors = {(least, x): float(error(least, x)) for least in (1e-6, 1e-3, 1) for x in (0.0, 3.0)}
    assert max(errors.values()) < 0.05, errors


def test_leaves_in_different_units_all_converge():
    units = {"a": 1e-3, "b": 1.0, "c": 1e3}
    start = {"a": jnp.zeros((40, 30)), "b": jnp.zeros(()), "c": jnp.zeros((30, 20))}

    def loss(p, key):
        return (p["b"] - 1) ** 2 + sum(regression(p[x].shape)(p[x] / units[x], key) for x in "ac")

    end, _ = fit(decaying(1000), loss, start, 1000)
    assert max(abs(end[x] / units[x] - 1).max() for x in end) < 0.05


@every_kind
@pytest.mark.parametrize("batch", [1, 32])
def test_a_rate_a_thousand_times_too_large_still_descends(shape, batch):
    loss = regression(shape, batch=batch)
    for tx in sqnjax.sqn(1e3), decaying(1000, 1e3):
        end, _ = fit(tx, loss, jnp.zeros(shape), 1000)
        assert jnp.mean((end - 1) ** 2) < 0.1


@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize("least", [1e-4, 1.0])
def test_a_probe_that_leaves_the_domain_does_no_harm(n, least):
    """Each entry is least at `least`, and one batch's Newton step is often longer than that."""

    def loss(x, key):
        return jnp.sum(x * jax.random.exponential(key, (n,)) / least - 2 * jnp.sqrt(x / least))

    run = jax.vmap(lambda seed: fit(decaying(1000, 0.03), loss, jnp.full(n, 2 * least), 1000, seed))
    ends, states = run(jnp.arange(10))
    assert states.diagnostics.skipped_pairs.any()
    assert all_finite(states)
    np.testing.assert_allclose(ends / least, 1, atol=0.35)  # One ideal fit scatters by 0.063.


NOISES = {
    "skewed": lambda key, shape: jnp.exp(1.5 * jax.random.normal(key, shape) - 1.125) - 1,
    "rare": lambda key, shape: 50 * jax.random.bernoulli(key, 0.02, shape) - 1.0,
    "heavy": lambda key, shape: 1.5 * jax.random.pareto(key, 2.5, shape) - 2.5,
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("n", [1, 1100])
def test_no_safeguard_moves_the_minimum(noise, n, optimized):
    """The mean error of a thousand fits is below the standard error of one ideal fit.

    Clipping at twice the usual gradient would leave an error of 0.1 to 1 at any length.
    """

    def loss(x, key):
        return jnp.sum((x - 3 - NOISES[noise](key, (n,))) ** 2)

    spread = {"skewed": 2.91, "rare": 7.0, "heavy": 2.24}[noise]
    for steps in 1000, 16_000:
        run = jax.vmap(
            lambda seed, steps=steps: fit(decaying(steps), loss, jnp.zeros(n), steps, seed)
        )
        assert abs(run(jnp.arange(1000 // n + 1))[0].mean() - 3) < spread / steps**0.5


def test_curvature_that_goes_with_the_noise_does_not_move_the_minimum(optimized):
    def loss(x, key):
        is_sharp = jax.random.bernoulli(key, 0.2)
        return jnp.where(is_sharp, 4 * (x - 2) ** 2, x**2)

    ends = jax.vmap(lambda seed: fit(decaying(4000), loss, jnp.zeros(()), 4000, seed)[0])(
        jnp.arange(1000)
    )
    assert abs(ends.mean() - 1) < 1.25 / 4000**0.5  # the standard error of one ideal fit


@pytest.mark.parametrize("shape", [(6,), (40, 30)], ids=str)
def test_an_exactly_flat_direction_stays_harmless_in_a_long_run(shape, optimized):
    def loss(w, key):
        tied = w[: len(w) // 2] + w[len(w) // 2 :]
        return regression(tied.shape)(tied, key)

    end, state = fit(sqnjax.sqn(1.0), loss, jnp.zeros(shape), 30_000)
    assert all_finite(state)
    assert abs(end).max() < 10
    np.testing.assert_allclose(end[: len(end) // 2] + end[len(end) // 2 :], 1, atol=0.02)


def test_a_loss_with_kinks_converges():
    def loss(w, key):
        x, y = jnp.split(jax.random.normal(key, (16, 6)), [5], axis=1)
        return abs(x * jnp.geomspace(0.1, 10, 5) @ (w - 1) - 0.1 * y[:, 0]).mean()

    np.testing.assert_allclose(fit(decaying(1000), loss, jnp.zeros(5), 1000)[0], 1, atol=0.05)


def test_a_constant_rate_follows_a_minimum_that_jumps_late():
    loss, tx = regression((12,)), sqnjax.sqn(1.0)
    x, state = fit(tx, loss, jnp.zeros(12), 3000)
    assert state.rate.warmth < 0.03
    resumed = optax.GradientTransformationExtraArgs(lambda _: state, tx.update)
    np.testing.assert_allclose(
        fit(resumed, lambda w, key: loss(w - 2, key), x, 2000)[0], 3, atol=0.05
    )


@pytest.mark.parametrize("clip", [1e-3, 1.0])
def test_clipping_before_it_does_not_stall_it(clip):
    tx, loss = optax.chain(optax.clip_by_global_norm(clip), decaying(500)), regression((12,))
    end, _ = fit(tx, lambda w, key: 1e4 * loss(w, key), jnp.zeros(12), 500)
    np.testing.assert_allclose(end, 1, atol=0.05)


def test_ascent_in_optaxs_way_is_descent_on_the_negative():
    loss, start = regression((12,)), jnp.zeros(12)
    up, _ = fit(
        optax.chain(optax.scale(-1), decaying(100)), lambda w, key: -loss(w, key), start, 100
    )
    np.testing.assert_allclose(up, fit(decaying(100), loss, start, 100)[0], atol=1e-3)


@every_kind
def test_frozen_entries_stay_put_with_or_without_grad(shape):
    is_free = np.random.default_rng(0).random(shape) < 0.7
    tx = optax.chain(optax.stateless(lambda g, _: g * is_free), decaying(300, weight_decay=1e-4))
    for passed in ("grad",), ():
        end, _ = fit(tx, regression(shape), jnp.where(is_free, 0.0, 1.0), 300, passed=passed)
        np.testing.assert_array_equal(end[~is_free], 1)
        np.testing.assert_allclose(end, 1, atol=0.1)


def test_a_leaf_whose_gradient_is_often_zero_is_not_taken_for_frozen():
    def loss(p, key):
        is_seen = jax.random.bernoulli(key, 0.3)
        return (p["common"] + is_seen * p["rare"] - 1 - 2 * is_seen) ** 2 + p["common"] ** 2

    start = {"common": jnp.zeros(()), "rare": jnp.zeros(())}
    given, found = (
        fit(decaying(200), loss, start, 200, passed=x)[0] for x in (("grad", "value"), ())
    )
    chex.assert_trees_all_close(given, found, atol=1e-4)


def test_weight_decay_is_decoupled_and_follows_its_mask():
    start = {"a": jnp.zeros(()), "b": jnp.zeros(())}
    for mask in {"a": True, "b": False}, lambda p: {x: x == "a" for x in p}:
        tx = sqnjax.sqn(0.3, weight_decay=0.25, mask=mask)
        end = last(descend(tx, lambda p: 100 * bowl(p), start, 300)[0])
        chex.assert_trees_all_close(end, {"a": 0.8, "b": 1.0}, atol=0.01)


@pytest.mark.parametrize(("passed", "each"), [(("grad", "value"), 1), ((), 2)])
def test_it_counts_every_gradient(passed, each):
    calls = []

    @jax.custom_vjp
    def counted(x):
        return x

    counted.defvjp(
        lambda x: (x, None), lambda _, g: (jax.debug.callback(lambda: calls.append(1)), (g,))[1]
    )
    _, state = fit(
        sqnjax.sqn(1.0), lambda x, key: bowl(counted(x)), jnp.zeros(3), 400, passed=passed
    )
    jax.effects_barrier()
    counts = sqnjax.diagnostics(state)
    assert len(calls) - 400 == counts.extra_gradients
    assert counts.extra_gradients == each * counts.pairs + bool(passed) * checks_of_grad(
        counts.pairs
    )
    assert 50 < counts.pairs < 150


def test_it_needs_only_a_gradient_function():
    problem = noisy_mean()
    only = sqnjax.Problem(init=problem.init, sample=problem.sample, gradient=jax.grad(problem.loss))
    runs = sqnjax.run(only, decaying(300), key=jax.random.key(0), batch_size=4, max_steps=300)
    np.testing.assert_allclose(runs.params, 1, atol=0.2)
    assert runs.sfo_calls == 4 * (300 + 2 * runs.diagnostics.pairs)


def test_the_random_iterate_is_drawn_from_what_the_budget_pays_for():
    options = {"key": jax.random.key(0), "num_runs": 200, "batch_size": 2, "max_sfo_calls": 400}
    whole = sqnjax.run(noisy_mean(), sqnjax.sqn(0.1), **options)
    runs = sqnjax.run(noisy_mean(), sqnjax.sqn(0.1), output=sqnjax.RandomIterate(), **options)
    assert 396 < whole.sfo_calls.min() <= whole.sfo_calls.max() <= 400
    assert 0.9 * whole.steps[0] < runs.steps.max() < whole.steps[0]
    np.testing.assert_array_equal(runs.sfo_calls, 2 * (runs.steps + runs.diagnostics.pairs))


def test_it_trains_with_dropout_and_batch_norm():
    task = sqnjax.tasks.convolutional(steps=100)
    assert sqnjax.train(task, decaying(100), key=jax.random.key(0)).metrics["test"] < 0.4


def test_bfloat16_learns_a_matrix():
    def loss(w, key):
        return regression((40, 30))(w.astype("float32"), key)

    end, _ = fit(decaying(300), loss, jnp.zeros((40, 30), jnp.bfloat16), 300)
    assert end.dtype == jnp.bfloat16
    assert abs(end - 1).max() < 0.1


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("passed", [("grad",), ()])
def test_a_mesh_shares_the_state_and_changes_no_result(kind, passed):
    start = {"w": jnp.zeros((3, 24, 18)), "b": jnp.zeros(6)}

    def loss(p, key):
        return sum(jnp.sum(jnp.linspace(1, 9, x.shape[-1]) * (x - 1) ** 2) for x in p.values())

    expected, _ = fit(sqnjax.sqn(0.1), loss, start, 12, passed=passed)
    with jax.set_mesh(jax.make_mesh((3,), ("model",), (kind,))):
        end, state = fit(
            sqnjax.sqn(0.1), loss, jax.device_put(start, jax.P("model")), 12, passed=passed
        )
    chex.assert_trees_all_close(*jax.device_get((end, expected)), atol=1e-4)
    for leaf in jax.tree.leaves((end, state._replace(watch=None))):
        assert leaf.size < 100 or 3 * leaf.addressable_shards[0].data.size == leaf.size


@pytest.mark.parametrize(
    "shapes", [GPT2, [(12, 768, 1152)], [(64, 256)] * 100, [(3, 3, 256, 256), (10**7,)]]
)
def test_a_large_models_state_is_at_most_three_times_adamws(shapes):
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    ours, theirs = (jax.eval_shape(make(1.0).init, params) for make in (sqnjax.sqn, optax.adamw))
    assert nbytes(ours) <= 3 * nbytes(theirs)
    update = functools.partial(sqnjax.sqn(1.0).update, value_fn=bowl)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.eval_shape(update, params, ours, params), (params, ours)
    )


@pytest.mark.parametrize("shapes", [[(5,), ()], [(20, 10), (10,)], [(64, 64), (8, 2000), (64,)]])
def test_on_a_gpu_it_has_two_predicates_and_no_factorization(shapes):
    params, tx = [jnp.zeros(shape) for shape in shapes], sqnjax.sqn(1.0)
    for passes_grad in True, False:

        def update(g, state, x, passes_grad=passes_grad):
            return tx.update(g, state, x, value_fn=bowl, grad=g if passes_grad else None)

        traced = jax.jit(update).trace(params, tx.init(params), params)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        # The two cases choose the platform, by a constant that the compiler folds.
        assert [text.count(f"stablehlo.{x}") for x in ("while", "case", "if")] == [2, 2, 0]
        assert "custom_call" not in text


def test_it_can_be_pickled_and_explains_a_state_of_other_shapes():
    tx, x = pickle.loads(pickle.dumps(sqnjax.sqn(0.5, 1e-3))), jnp.zeros(3)
    assert bowl(descend(tx, bowl, x, 50)[0][-1]) < 1e-3
    with pytest.raises(ValueError, match="Call init"):
        tx.update(x, tx.init(jnp.zeros(4)), x, value_fn=bowl)
