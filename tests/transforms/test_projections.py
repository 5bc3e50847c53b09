"""Under a projection, `kadamw`, `tuning_free` and `sqn` end at the constrained minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections
from scipy.optimize import lsq_linear

import sqnjax
from sqnjax.core._protocols import parts_of
from sqnjax.transforms._projections import Metric, Watch

STEPS = 2000
RANDOM = np.random.default_rng(0)
INPUTS = 2 * RANDOM.normal(size=(512, 1)) + RANDOM.normal(size=(512, 8))
TARGETS, LOWER = INPUTS @ RANDOM.normal(size=(8, 8)), RANDOM.uniform(-0.6, -0.1, (8, 8))
ONE_ENTRY = np.where(np.arange(64).reshape(8, 8) == 19, 2.0, -np.inf)
BOUNDS = {
    "by entry": (LOWER, LOWER + 0.7),
    "non-negative": (0 * LOWER, LOWER + np.inf),
    "one entry": (ONE_ENTRY, LOWER + np.inf),
}
OTHER_SETS = {
    "a ball": lambda w: projections.projection_l2_ball(w, 3.0),
    "an L1 ball": lambda w: projections.projection_l1_ball(w, 15.0),
    "a simplex": lambda w: projections.projection_simplex(w, 8.0),
    "a ball for each column": lambda w: w / jnp.maximum(jnp.linalg.norm(w, axis=0), 1),
}
RATE = optax.warmup_cosine_decay_schedule(0, 0.03, STEPS // 20, STEPS)
OPTIMIZERS = {
    "kadamw": sqnjax.kadamw(RATE),
    "scale_by_kadam": optax.chain(sqnjax.scale_by_kadam(), optax.scale_by_learning_rate(RATE)),
    "tuning_free": sqnjax.tuning_free(STEPS),
    "sqn": sqnjax.sqn(optax.linear_schedule(1.0, 0.0, STEPS)),
}


def whole(w, rows=slice(None)):
    return jnp.mean((jnp.asarray(INPUTS, w.dtype)[rows] @ w - jnp.asarray(TARGETS)[rows]) ** 2)


def on_a_batch(w, key):
    return whole(w, jax.random.randint(key, (16,), 0, len(INPUTS)))


def trained(tx, loss, project, start, steps=STEPS):
    """Returns the last parameters, and the most restricted metric at each step."""

    def step(carry, key):
        (w, state), value_fn = carry, lambda w: loss(w, key)
        updates, state = tx.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        metrics = [each.metrics.max() for each in parts_of(state, Watch)]
        return (project(optax.apply_updates(w, updates)), state), jnp.array(metrics)

    start, keys = project(jnp.asarray(start)), jax.random.split(jax.random.key(0), steps)
    (end, _), metrics = jax.lax.scan(step, (start, tx.init(start)), keys)
    return end, metrics


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_reaches_the_least_loss_within_bounds(name):
    @jax.jit
    def end(lower, upper, noise):
        def loss(w, key):
            return (1 - noise) * whole(w) + noise * on_a_batch(w, key)

        return trained(OPTIMIZERS[name], loss, lambda w: w.clip(lower, upper), LOWER + 0.35)[0]

    for kind, (lower, upper) in BOUNDS.items():
        columns = zip(TARGETS.T, lower.T, upper.T, strict=True)
        best = whole(np.transpose([lsq_linear(INPUTS, y, x, tol=1e-12).x for y, *x in columns]))
        np.testing.assert_allclose(whole(end(lower, upper, 0.0)), best, rtol=1e-3, err_msg=kind)
        np.testing.assert_allclose(whole(end(lower, upper, 1.0)), best, rtol=1e-2, err_msg=kind)


@pytest.mark.parametrize("name", ["kadamw", "tuning_free", "sqn"])
def test_it_reaches_the_least_loss_in_other_convex_sets(name):
    def end(tx, index, noise):
        def loss(w, key):
            return (1 - noise) * whole(w) + noise * on_a_batch(w, key)

        sets = list(OTHER_SETS.values())
        return whole(trained(tx, loss, lambda w: jax.lax.switch(index, sets, w), LOWER + 0.35)[0])

    ours = jax.jit(lambda *case: end(OPTIMIZERS[name], *case))
    # Projected gradient descent is right under any convex set.
    plain = jax.jit(lambda index: end(optax.sgd(0.02, 0.9), index, 0.0))
    for index, kind in enumerate(OTHER_SETS):
        for noise in 0.0, 1.0:
            np.testing.assert_allclose(ours(index, noise), plain(index), rtol=0.01, err_msg=kind)


@pytest.mark.parametrize("name", ["kadamw", "sqn"])
def test_one_bounded_entry_of_a_large_matrix_is_found(name):
    lower = np.where(np.arange(8 * 200).reshape(8, 200) == 1000, 0.5, -np.inf)

    def loss(w, _):
        return jnp.mean((INPUTS @ w) ** 2)

    _, metrics = trained(OPTIMIZERS[name], loss, lambda w: jnp.maximum(w, lower), np.ones((8, 200)))
    assert (metrics[200:1000] == Metric.DIAGONAL).all()


def test_sqn_keeps_its_model_for_the_leaves_that_are_free():
    scales = np.array([1e-3, 1.0, 1e3])

    def loss(p, _):
        return jnp.mean((INPUTS[:, :3] * scales @ (p["free"] - 1) + p["held"] + 1) ** 2)

    def step(carry, _):
        p, state = carry
        updates, state = tx.update(jax.grad(loss)(p, 0), state, p, value_fn=lambda p: loss(p, 0))
        p = optax.apply_updates(p, updates)
        return (p | {"held": jnp.maximum(p["held"], 0)}, state), None

    tx, start = OPTIMIZERS["sqn"], {"free": jnp.zeros(3), "held": jnp.ones(())}
    end = jax.lax.scan(step, (start, tx.init(start)), length=STEPS)[0][0]
    best = np.linalg.lstsq(INPUTS[:, :3] * scales, -np.ones(512))[0] + 1
    np.testing.assert_allclose(end["free"], best, rtol=1e-4)
    assert end["held"] == 0


BARE_AND_HALF = "scale_by_kadam", "bfloat16"
LATER = {
    "nothing": optax.identity(),
    "a rate": optax.scale(0.01),
    "momentum": optax.ema(0.9),
    "noise": optax.add_noise(1e-5, 0.0, key=0),
    "clipping": optax.clip(0.003),
    "weight decay": optax.add_decayed_weights(-1e-4),
    "accumulation": optax.apply_every(4),
}


@pytest.mark.parametrize(
    ("name", "later", "dtype"),
    [
        *(("kadamw", later, "float32") for later in LATER),
        *((name, "nothing", "bfloat16") for name in OPTIMIZERS),
        *((name, "a rate", "float32") for name in ("scale_by_kadam", "sqn")),
    ],
)
def test_nothing_else_is_taken_for_a_projection(name, later, dtype):
    """An identity matrix is full of ties, and half precision loses many steps in round-off."""
    tx = optax.chain(OPTIMIZERS[name], LATER[later])
    _, metrics = trained(tx, on_a_batch, lambda w: w, jnp.eye(8, dtype=dtype))
    # In these, the falling rate leaves the step far smaller than what else moves the weights.
    is_outweighed = later in ("momentum", "weight decay") or (name, dtype) == BARE_AND_HALF
    assert (metrics[: STEPS // 2 if is_outweighed else STEPS] == Metric.ANY).all()


WRAPPERS = {
    "sam": lambda tx: optax.contrib.sam(tx, optax.sgd(0.001)),
    "lookahead": lambda tx: optax.lookahead(tx, 5, 0.5),
    "schedule_free": lambda tx: optax.contrib.schedule_free(tx, RATE),
    "MultiSteps": lambda tx: optax.MultiSteps(tx, 2),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_nor_is_a_wrapper_that_moves_the_weights_in_its_own_way(name, key):
    def loss(w, state, batch, key):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2), state

    options = {"data": (INPUTS, TARGETS), "batch_size": 16, "steps": 200}
    task = sqnjax.Task(init=lambda key: (jnp.eye(8), None), loss=loss, **options)
    end = sqnjax.train(task, WRAPPERS[name](OPTIMIZERS["kadamw"]), key=key)
    (watch,) = parts_of(end.optimizer_state, Watch)
    assert watch.metrics == Metric.ANY
    assert whole(end.params[0]) < whole(jnp.eye(8))
