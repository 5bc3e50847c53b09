"""The rule of `scale_by_secant_rate`, and `tuning_free` on models of every kind."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from jax.sharding import AxisType
from sklearn.datasets import load_diabetes

import sqnjax
from tests.support import all_finite, bowl, descend, last, noisy_mean, step

RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(64, 8)) + RANDOM.normal(size=(64, 1))
SOLUTION = RANDOM.normal(size=(8, 6))
START = {"kernel": RANDOM.normal(size=(8, 6)) / 3, "bias": np.zeros(6)}


def squared_error(params, scale=1.0):
    errors = INPUTS @ (params["kernel"] - scale * SOLUTION) + params["bias"] - scale
    return jnp.mean(errors**2)


def trained(tx, loss, params, steps):
    path, state = jax.jit(lambda params: descend(tx, loss, params, steps))(params)
    return last(path), state


def literal_rule(gradient, x, steps):
    """The manual's formulas along the gradient, for a list of a matrix and a vector."""
    warm_up, squares, sums, path = max(round(0.02 * steps), 1), [], np.zeros((2, 2)), []
    first = np.array([np.sqrt(np.mean(leaf**2)) for leaf in x])
    for t in range(steps):
        g = gradient(x)
        squares.append(np.mean(g[0] ** 2))
        sizes = np.array([np.sqrt(np.mean(leaf**2)) for leaf in x])
        own = np.maximum(sizes, [0.8 * leaf.size**-0.25 for leaf in x])
        size = np.maximum(np.minimum(own[0], 4 * own), sizes - first)
        ceiling = 0.85 * size / np.sqrt(np.mean(squares) * steps)
        if t == 0:
            allowed = np.array([0.02 if leaf.any() else 1 for leaf in x]) * ceiling
        schedule = min((t + 1) / warm_up, (steps - t) / (steps - warm_up + 1))
        rates = schedule * np.minimum(allowed, ceiling)
        s = [-rate * leaf for rate, leaf in zip(rates, g, strict=True)]
        path.append(x := [a + b for a, b in zip(x, s, strict=True)])
        if t < 24 or (t % 8 == 0 and t < 0.3 * steps):
            sg, at_end = (np.array(list(map(np.vdot, s, each))) for each in (g, gradient(x)))
            sums = 0.8 * sums + [abs(sg) / rates, (at_end - sg) / rates**2]
            best = np.where(sums[1] > 0, 0.7 * sums[0] / sums[1], np.inf)
            allowed = np.minimum(best, np.where(allowed <= ceiling, 2 * allowed, np.inf))
    return path


def test_it_follows_the_literal_rule():
    def loss(x):
        return squared_error({"kernel": x[0], "bias": x[1]})

    start, gradient = [START["kernel"], START["bias"]], jax.jit(jax.grad(loss))
    expected = literal_rule(lambda x: jax.device_get(gradient(x)), start, 150)
    path, _ = descend(sqnjax.scale_by_secant_rate(150), loss, start, 150)
    for place, leaf in enumerate(path):
        np.testing.assert_allclose(leaf, [each[place] for each in expected], atol=1e-8)


@pytest.mark.parametrize(
    "direction",
    [optax.scale_by_adam(), optax.scale_by_lion(), optax.trace(0.9), optax.scale(1e-6)],
    ids=["adam", "lion", "momentum", "a tiny gradient"],
)
def test_it_works_after_any_direction(direction):
    tx = optax.chain(direction, sqnjax.scale_by_secant_rate(1000))
    assert squared_error(trained(tx, squared_error, START, 1000)[0]) < 1e-3 * squared_error(START)


@pytest.mark.parametrize("pairs", [True, False])
def test_the_scale_and_the_offset_of_the_loss_change_nothing(pairs):
    tx = sqnjax.tuning_free(40, pairs=pairs)
    end = jax.jit(lambda a, b: trained(tx, lambda x: a * squared_error(x) + b, START, 40)[0])
    for factor, offset in (1000.0, 0.0), (0.001, 0.0), (1.0, -500.0):
        chex.assert_trees_all_close(end(factor, offset), end(1.0, 0.0), atol=1e-5)


def test_weights_that_start_at_zero_or_at_an_unusual_scale_reach_the_solution():
    @jax.jit
    def remaining_share(start, solution):
        params = jax.tree.map(lambda x: (start * x).astype("float32"), START)
        loss = lambda x: squared_error(x, solution)  # noqa: E731
        return loss(trained(sqnjax.tuning_free(1000), loss, params, 1000)[0]) / loss(params)

    for scales in (0, 1), (0, 1e-3), (0, 1e3), (1e-4, 1), (100, 1), (1e-4, 1e-4), (1e4, 1e4):
        assert remaining_share(*map(float, scales)) < 1e-4, scales


def test_a_model_with_no_matrix_gets_a_rate_for_each_leaf():
    def loss(x):
        return jnp.sum((x["flat"] - 3) ** 2) + 1e6 * (x["sharp"] - 1.001) ** 2

    start = {"flat": jnp.zeros(5), "sharp": jnp.array(1.0)}
    end, state = trained(sqnjax.tuning_free(500), loss, start, 500)
    assert loss(end) < 1e-3
    assert state[-1].leaf_rates[0] > state[-1].leaf_rates[1]


def test_a_frozen_leaf_stays_put_and_its_size_does_not_matter():
    frozen = {"frozen": True, "trained": False}
    tx = optax.chain(optax.freeze(frozen), sqnjax.tuning_free(50))

    @jax.jit
    def end(size):
        def loss(x):
            return squared_error(x["trained"]) + jnp.sum(x["frozen"])

        return trained(tx, loss, {"frozen": jnp.full((30, 30), size), "trained": START}, 50)[0]

    np.testing.assert_array_equal(end(1000.0)["frozen"], 1000)
    chex.assert_trees_all_equal(end(1000.0)["trained"], end(0.0)["trained"])


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision_learns_although_its_first_steps_are_lost_in_round_off(dtype):
    start = jax.tree.map(lambda x: jnp.asarray(x + 2, dtype), START)
    end, state = trained(sqnjax.tuning_free(1000), squared_error, start, 1000)
    assert all_finite(state)
    assert squared_error(end) < 1e-3 * squared_error(start)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_pair_that_is_not_finite_is_skipped_and_counted(bad):
    tx = sqnjax.scale_by_secant_rate(100)
    params, before = trained(tx, squared_error, START, 3)
    grad = jax.grad(squared_error)(params)
    extras = {"value_fn": lambda x: bad * squared_error(x), "grad": grad}
    updates, after = tx.update(grad, before, params, **extras)
    assert all_finite((updates, after))
    np.testing.assert_array_equal(after.secant_rates, before.secant_rates)
    assert (after.diagnostics.pairs, after.diagnostics.skipped_pairs) == (4, 1)


def test_the_rates_in_the_state_are_those_of_the_step():
    tx = sqnjax.scale_by_secant_rate(100)
    params, state = trained(tx, squared_error, START, 7)
    grad = jax.grad(squared_error)(params)
    updates, state = tx.update(grad, state, params, value_fn=squared_error)
    for rate, update, g in zip(
        state.leaf_rates, *map(jax.tree.leaves, (updates, grad)), strict=True
    ):
        np.testing.assert_allclose(update, -rate * g)
    mean = np.average(state.leaf_rates, weights=[6, 48])
    assert optax.tree.get(state, "learning_rate") == pytest.approx(mean)


def test_past_its_steps_it_rests_even_with_weight_decay():
    tx = sqnjax.tuning_free(10, weight_decay=0.1)
    path, state = descend(tx, squared_error, START, 30)
    assert (path["kernel"][8] != path["kernel"][9]).all()
    assert (path["kernel"][9:] == path["kernel"][9]).all()
    assert sqnjax.diagnostics(state).pairs == 9


def test_weight_decay_acts_only_inside_its_mask():
    params = {"decays": jnp.ones((2, 3)), "kept": jnp.ones(3)}
    tx = sqnjax.tuning_free(20, weight_decay=0.1, mask={"decays": True, "kept": False})
    end, _ = trained(tx, lambda x: 0 * bowl(x), params, 20)
    assert (end["decays"] < 0.9).all()
    assert (end["kept"] == 1).all()


@pytest.mark.parametrize(("passes_grad", "gradients"), [(True, 40 + 7), (False, 2 * 40)])
def test_it_evaluates_just_the_gradients_that_it_counts(passes_grad, gradients):
    calls, tx = [], sqnjax.scale_by_secant_rate(500)

    def gradient_fn(x):
        jax.debug.callback(lambda _: calls.append(1), x.sum())
        return x - 1

    def body(carry, _):
        x, state = carry
        extras = {"gradient_fn": gradient_fn, "grad": x - 1 if passes_grad else None}
        updates, state = tx.update(x - 1, state, x, **extras)
        return (x + updates, state), None

    (_, state), _ = jax.lax.scan(body, (jnp.zeros(3), tx.init(jnp.zeros(3))), length=500)
    jax.effects_barrier()
    assert len(calls) == state.diagnostics.extra_gradients == gradients


@pytest.mark.parametrize("steps", [500, 501, 777, 5000])
def test_pairs_add_at_most_a_tenth_to_the_gradients_of_a_run(steps, key):
    tx = sqnjax.tuning_free(steps)
    runs = sqnjax.run(noisy_mean(), tx, key=key, num_runs=2, batch_size=4, max_steps=steps)
    assert (runs.sfo_calls > 4 * steps).all()
    assert (runs.sfo_calls <= 1.1 * 4 * steps).all()
    np.testing.assert_allclose(runs.params, 1, atol=0.3)


def test_without_value_fn_it_names_both_cures_and_both_work():
    grads = jax.grad(squared_error)(START)
    state = TrainState.create(apply_fn=None, params=START, tx=sqnjax.tuning_free(10))
    with pytest.raises(ValueError, match=r"(?s)sqnjax\.apply_gradients.*pairs=False"):
        state.apply_gradients(grads=grads)
    unpaired = TrainState.create(
        apply_fn=None, params=START, tx=sqnjax.tuning_free(10, pairs=False)
    )
    for after in (
        sqnjax.apply_gradients(state, grads=grads, value_fn=squared_error),
        unpaired.apply_gradients(grads=grads),
    ):
        assert squared_error(after.params) < squared_error(START)
    with pytest.raises(ValueError, match="needs `params`"):
        sqnjax.scale_by_secant_rate(10, pairs=False).update(grads, unpaired.opt_state[-1])


def test_it_takes_a_whole_equinox_module(key):
    model, tx = eqx.nn.MLP(8, 6, 8, 1, key=key), sqnjax.tuning_free(10)

    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - 1) ** 2)

    grads, state = eqx.filter_grad(loss)(model), tx.init(eqx.filter(model, eqx.is_array))
    updates, _ = eqx.filter_jit(tx.update)(grads, state, model, value_fn=loss, grad=grads)
    assert loss(eqx.apply_updates(model, updates)) < loss(model)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_mesh_changes_nothing(kind):
    def loss(x):
        return jnp.sum((x - SOLUTION.T) ** 2 * np.arange(1, 9)[None])

    tx, start = sqnjax.tuning_free(12), START["kernel"].T

    def end(x):
        jitted, carry = jax.jit(lambda *carry: step(tx, loss, *carry)), (x, tx.init(x))
        for _ in range(12):
            carry = jitted(*carry)
        return carry[0]

    expected = end(jnp.asarray(start))
    with jax.set_mesh(jax.make_mesh((3,), ("rows",), (kind,))):
        found = end(jax.device_put(start, jax.P("rows")))
    assert found.addressable_shards[0].data.shape == (2, 8)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps is 0"),
        ({"steps": 0.001}, "steps must be a whole number"),
        ({"steps": 10, "pairs": "no"}, "pairs must be True or False"),
        ({"steps": 10, "weight_decay": -1}, "weight_decay is -1"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sqnjax.tuning_free(**options)


def noisy_run(tx, loss, params, steps, edit=lambda grad, step: grad):
    """Returns the last parameters, and the loss at each step. `loss` also takes a key."""

    def body(carry, count):
        def value_fn(params):
            return loss(params, jax.random.fold_in(jax.random.key(0), count))

        value, grad = jax.value_and_grad(value_fn)(carry[0])
        updates, state = tx.update(edit(grad, count), *carry[::-1], value_fn=value_fn, grad=grad)
        return (optax.apply_updates(carry[0], updates), state), value

    (params, _), values = jax.lax.scan(body, (params, tx.init(params)), jnp.arange(steps))
    return params, values


def test_it_fits_a_regression_on_raw_targets():
    x, y = load_diabetes(return_X_y=True)
    x, y = jnp.array(x / x.std(0)), jnp.array(y)[:, None]

    def whole(p, rows=slice(None)):
        return jnp.mean((x[rows] @ p["w"] + p["b"] - y[rows]) ** 2)

    def loss(p, key):
        return whole(p, jax.random.randint(key, (32,), 0, len(x)))

    start = {"w": RANDOM.normal(size=(10, 1)) / 3, "b": np.zeros(1)}
    end, _ = noisy_run(sqnjax.tuning_free(400), loss, start, 400)
    assert end["b"][0] == pytest.approx(y.mean(), abs=2)
    assert whole(end) < 1.02 * 2859.7  # That is the least-squares loss.


def test_a_distant_coefficient_beside_a_matrix_is_found():
    def loss(p):
        return squared_error(p["layer"]) + 1e-3 * (p["coefficient"] - 98.7) ** 2

    end, _ = trained(sqnjax.tuning_free(1000), loss, {"layer": START, "coefficient": 1.0}, 1000)
    assert end["coefficient"] == pytest.approx(98.7, abs=0.1)


@pytest.mark.parametrize("shape", [(15, 1), (300, 20)])
@pytest.mark.parametrize("pairs", [True, False])
def test_a_leaf_in_large_units_hardly_lifts_the_others(shape, pairs):
    def rates(size):
        def loss(p):
            return squared_error(p["layer"]) + jnp.mean(jnp.sin(p["places"]))

        start = {"layer": START, "places": jnp.full(shape, size)}
        return trained(sqnjax.tuning_free(500, pairs=pairs), loss, start, 1)[1][-1].leaf_rates

    assert (rates(1e4)[:2] < 10 * rates(0.3)[:2]).all()


@pytest.mark.parametrize("thaw", [100, 200])
@pytest.mark.parametrize("weight_decay", [0.0, 0.01])
def test_thawing_a_sharp_body_does_not_undo_the_training(thaw, weight_decay):
    random = np.random.default_rng(1)
    body, head = random.normal(size=(16, 32)) / 120, random.normal(size=(32, 4)) / 6
    near = body + random.normal(size=body.shape) / 1200

    def loss(p, key):
        x = 30 * jax.random.normal(key, (32, 16))
        return jnp.mean((jnp.tanh(x @ p[0]) @ p[1] - jnp.tanh(x @ near) @ head) ** 2)

    def frozen(grad, count):
        return [(count >= thaw) * grad[0], grad[1]]

    tx = sqnjax.tuning_free(300, weight_decay=weight_decay)
    _, values = noisy_run(tx, loss, [body, 0 * head], 300, frozen)
    assert values[thaw:].max() < values[0] / 4
    assert values[-20:].mean() < values[thaw - 20 : thaw].mean() / 2
