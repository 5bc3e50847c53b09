"""The noisy models: each one's error is zero just where its expected loss is least."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from experiments.benchmarks.models import _ladders, sqn_peers
from sqnjax.tasks._models._catalogue import DEVELOPMENT, HELD_OUT

MODELS = DEVELOPMENT | HELD_OUT
QUICK = "raw_logit", "variational", "hedging"


@pytest.fixture(autouse=True)
def float32(optimized):
    with jax.enable_x64(False):
        yield


def decaying(steps):
    return sqnjax.sqn(optax.linear_schedule(1.0, 0.0, steps))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in MODELS]
)
def test_minimizing_the_loss_takes_the_error_to_zero_and_not_below(name, key):
    """The errors come from closed forms, known answers or SciPy, and sqn sees only the loss."""
    task = MODELS[name](steps=4000)
    first = task.evaluate(*task.init(key))["test"]
    found = sqnjax.train(task, decaying(4000), key=key).metrics
    assert found["test"] == found["validation"]
    assert -1e-5 * first < found["test"][0] < 3e-3 * first


@pytest.mark.slow
def test_all_models_have_the_length_that_is_asked_for_and_run_in_float32_under_x64():
    with jax.enable_x64():
        models = sqnjax.tasks.models(steps=7)
        assert list(models) == list(MODELS)
        for name, task in models.items():
            params, _ = jax.eval_shape(task.init, jax.random.key(0))
            assert task.steps == 7
            assert {leaf.dtype for leaf in jax.tree.leaves(params)} == {np.dtype("float32")}, name


@pytest.mark.parametrize("shape", [(6, 3), (6, 180)])
@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("PSGD", {"pace": 0.5, "period": 1, "longest_step": 100.0}),
        ("SoftServe", {"weight": 1e4, "period": 2}),
    ],
)
def test_a_peer_learns_curvature_that_gradient_descent_could_not_cope_with(name, setting, shape):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    root = jnp.array(np.geomspace(0.03, 3, 6)[:, None] * rotation)
    task = sqnjax.Task(
        init=lambda key: (jax.random.normal(key, shape), None),
        loss=lambda w, state, batch, key: (jnp.sum((root @ w) ** 2), state),
        data=np.zeros(1),
        evaluate=lambda w, state: {"test": abs(w).max()},
        batch_size=1,
        steps=3000,
    )
    run = _ladders.runner(task, sqn_peers.PEERS[name].make)
    assert min(run(setting | {"rate": rate}, 0, 1)[0][0] for rate in (0.03, 0.3)) < 0.01


def test_a_speed_up_is_read_between_rungs_and_is_a_bound_beyond_them():
    rungs = [{"calls": 10**k, "error": 100.0**-k, "failed": 0} for k in range(4)]
    found = [str(_ladders.speedup({"calls": 10, "error": x}, rungs)) for x in (1e-3, 1e-9, 5, None)]
    assert found == ["3.2×", "≥ 100×", "≤ 0.10×", "≤ 0.10×"]
