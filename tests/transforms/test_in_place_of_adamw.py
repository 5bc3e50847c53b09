"""`kadamw` works wherever `optax.adamw` stood. The manual's examples cover Flax and Equinox."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from flax import linen, nnx
from jax.sharding import AxisType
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
    return train(sqnjax.kadamw(0.1, weight_decay=0.01), 12)


@pytest.mark.parametrize(
    ("wrap", "steps"),
    [
        (lambda make: optax.MultiSteps(make(0.1, weight_decay=0.01), 2), 24),
        (lambda make: optax.apply_if_finite(make(0.1, weight_decay=0.01), 3), 12),
        (lambda make: optax.inject_hyperparams(make)(lambda _: 0.1, weight_decay=0.01), 12),
        (
            lambda make: optax.partition(
                {k: make(0.1, weight_decay=0.01) for k in "wb"}, {k: k for k in "wb"}
            ),
            12,
        ),
    ],
    ids=["MultiSteps", "apply_if_finite", "inject_hyperparams", "partition"],
)
def test_optaxs_wrappers_change_nothing(wrap, steps, plain):
    chex.assert_trees_all_close(train(wrap(sqnjax.kadamw), steps), plain, atol=1e-4)


def test_a_frozen_leaf_stays_put_and_decay_before_it_is_a_penalty():
    before = optax.add_decayed_weights(1.0), optax.freeze({"w": False, "b": True})
    end = train(optax.chain(*before, sqnjax.kadamw(optax.linear_schedule(0.1, 0, 400))), 400)
    curvature = 2 * np.linspace(0.5, 1.5, 6).reshape(2, 3)
    chex.assert_trees_all_close(
        end, {"w": curvature / (curvature + 1), "b": PARAMS["b"]}, atol=1e-3
    )


@pytest.mark.slow
def test_numpyros_svi_finds_a_correlated_posterior(key):
    covariance = jnp.array([[1.0, 0.8], [0.8, 1.0]])

    def model():
        numpyro.sample("x", distributions.MultivariateNormal(jnp.array([1.0, -1.0]), covariance))

    guide = autoguide.AutoMultivariateNormal(model)
    tx = sqnjax.kadamw(optax.linear_schedule(0.05, 0, 2000))
    result = SVI(model, guide, tx, Trace_ELBO(16)).run(key, 2000, progress_bar=False)
    posterior = guide.get_posterior(result.params)
    np.testing.assert_allclose(posterior.mean, [1, -1], atol=0.05)
    np.testing.assert_allclose(posterior.covariance_matrix, covariance, atol=0.1)


def test_compare_counts_one_gradient_a_step_and_compiles_once_for_all_rates(key, compilations):
    def factory(rate):
        return sqnjax.kadamw(rate, weight_decay=rate / 100)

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


def test_it_takes_adamws_arguments_in_their_order_with_their_defaults():
    ours, theirs = (inspect.signature(f).parameters.values() for f in (sqnjax.kadamw, optax.adamw))
    described = [[(x.name, x.kind, x.default) for x in each] for each in (ours, theirs)]
    assert described[0][: len(theirs)] == described[1]


@pytest.mark.parametrize("nesterov", [False, True])
def test_vectors_get_adamws_own_step(nesterov):
    arguments = 0.1, 0.8, 0.9, 1e-3, 1e-4, None, 0.3, {"w": False, "b": True}
    ours, theirs = (
        train(f(*arguments, nesterov=nesterov), 9) for f in (sqnjax.kadamw, optax.adamw)
    )
    np.testing.assert_allclose(ours["b"], theirs["b"], rtol=1e-12)


def test_the_momentum_can_be_narrow(plain):
    tx = sqnjax.kadamw(0.1, weight_decay=0.01, mu_dtype=jnp.bfloat16)
    _, state = jax.eval_shape(tx.update, PARAMS, tx.init(PARAMS), PARAMS)
    assert {leaf.dtype for leaf in jax.tree.leaves(state[0].mu)} == {np.dtype(jnp.bfloat16)}
    chex.assert_trees_all_close(train(tx, 12), plain, atol=0.02)


def test_the_tools_that_split_adamws_state_split_ours():
    tx, spec = sqnjax.kadamw(0.01), jax.P(None, "model")
    state = tx.init({"w": jnp.ones((8, 18))})
    mapped = optax.tree_map_params(
        tx, lambda _, own: own, state, {"w": spec}, transform_non_params=lambda _: jax.P()
    )
    assert mapped[0][:4] == (jax.P(), *[{"w": spec}] * 2, jax.P())
    assert set(mapped[0].watch) == {jax.P()}

    layer = linen.Dense(
        18, kernel_init=linen.with_partitioning(linen.initializers.ones, tuple(spec))
    )
    boxed = jax.eval_shape(lambda: tx.init(layer.init(jax.random.key(0), jnp.ones((1, 8)))))
    assert linen.get_partition_spec(boxed)[0].nu["params"]["kernel"] == spec

    def built():
        split = nnx.with_partitioning(nnx.initializers.ones, tuple(spec))
        model = nnx.Linear(6, 18, kernel_init=split, rngs=nnx.Rngs(0))
        return nnx.Optimizer(model, tx, wrt=nnx.Param)

    with jax.set_mesh(jax.make_mesh((3,), ("model",), (AxisType.Auto,))):
        leaves = jax.tree.leaves(nnx.state(nnx.jit(built)()))
    # The samples of the watch for projections have a single row here, and are whole.
    large = [each for each in leaves if each.size > 18 and each.shape != (1, 108)]
    assert [each.addressable_shards[0].data.size * 3 for each in large] == [x.size for x in large]
    assert len(large) == 6


def path(tx, start, gradient, steps):
    def step(carry, count):
        key = jax.random.fold_in(jax.random.key(0), count)
        updates, state = tx.update(gradient(carry[0], count, key), carry[1], carry[0])
        return (carry[0] + updates, state), carry[0] + updates

    return jax.lax.scan(step, (start, tx.init(start)), jnp.arange(steps))[1]


def noisy_pull(w, key):
    x, noise = jnp.split(jax.random.normal(key, (32, sum(w.shape))), [len(w)], axis=1)
    return x.T @ (x @ (w - np.random.default_rng(0).normal(size=w.shape)) + noise) / 32


def test_entries_without_a_gradient_stay_put_or_come_to_rest():
    never, pruned_later = np.random.default_rng(1).random((2, 12, 20)) < 0.3
    never[0] = True  # a padding row

    def gradient(w, count, key):
        return noisy_pull(w, key) * ~(never | (pruned_later & (count >= 100)))

    found = path(sqnjax.kadamw(0.01, weight_decay=0), jnp.zeros((12, 20)), gradient, 300)
    assert not found[:, never].any()
    assert (found[230:, pruned_later] == found[-1, pruned_later]).all()
    assert (found[230] != found[-1])[~never & ~pruned_later].all()


@pytest.mark.parametrize("left", [0, 1e-6])
def test_a_layer_that_goes_idle_drifts_no_more_than_twice_adamws(left):
    def drift(make):
        def gradient(w, count, key):
            return jnp.where(count < 300, 1, left) * noisy_pull(w, key)

        found = path(make(0.01, weight_decay=0.0), jnp.ones((12, 6)), gradient, 400)
        return jnp.std(found[-1] - found[299])

    assert drift(sqnjax.kadamw) < 2 * drift(optax.adamw)


@pytest.mark.parametrize(
    ("make", "eps"), [(sqnjax.kadamw, 0), (sqnjax.kadamw, 1e-20), (sqnjax.kronecker, 1e-20)]
)
def test_a_zero_gradient_is_finite_with_a_tiny_eps_and_trips_no_check(make, eps):
    tx, w = (
        make(0.01, eps=eps, weight_decay=0, **({} if eps else {"eps_root": 1e-30})),
        jnp.ones((3, 4), "float32"),
    )
    with jax.debug_nans():
        updates, state = tx.update(0 * w, tx.init(w), w)
        assert not updates.any()
        assert np.isfinite(tx.update(w, state, w)[0]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sqnjax.kronecker(0.01, 0.9, 0.999), "mask has 0.999.*kadamw"),
        (lambda: sqnjax.kadamw(0.01, 0.9, 0.999, 1e-8, 0.0, 0.01), "mu_dtype must be"),
        (lambda: sqnjax.kadamw(0.01, mu_dtype="int8"), "mu_dtype must be"),
        (lambda: sqnjax.kadamw(0.01, mask={"w": "no"}), "mask has 'no'"),
        (lambda: sqnjax.kadamw(0.01, nesterov="False"), "nesterov must be True or False"),
        (lambda: sqnjax.kadamw(True), "learning_rate must be a single number"),
        (lambda: sqnjax.kadamw(0.01, state_limit_gib=1e-9).init(PARAMS), "Lower max_factor_size"),
        (lambda: (tx := sqnjax.scale_by_kadam()).update(jnp.ones(2), tx.init(PARAMS)), "Call init"),
    ],
)
def test_arguments_of_the_wrong_kind_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
