"""What works with Adam works with every optimizer here."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import Mesh, PartitionSpec

import sqnjax
from tests.support import EVERY_OPTIMIZER, STRUCTURED, case, descend


def on_a_matrix(rate):
    tx = sqnjax.kadamw(rate)

    def update(g, state, x, **_):
        updates, state = tx.update(g.reshape(2, -1), state, x.reshape(2, -1))
        return updates.ravel(), state

    return optax.GradientTransformationExtraArgs(lambda x: tx.init(x.reshape(2, -1)), update)


CASES = {name: (factory, 3) for name, factory in EVERY_OPTIMIZER.items()} | {
    "kronecker": (lambda rate: sqnjax.kronecker(rate, axes="r"), 3),
    "kadamw": (on_a_matrix, 6),
    "tuning_free": (lambda rate: sqnjax.tuning_free(5), 3),
    "structured": (sqnjax.sdbfgs, STRUCTURED),
    "deferred": (EVERY_OPTIMIZER["ssbroyden"], 1001),
    "scaled": (lambda rate: sqnjax.quasi_newton(sqnjax.curvature.scaled_lbfgs(), rate), 3),
    "schedule": (lambda rate: sqnjax.scbb(sqnjax.harmonic_schedule(1, 9)), 3),
    "multi_steps": (lambda rate: sqnjax.multi_steps(sqnjax.scbb(rate), 2), 3),
    "svrg": (
        lambda rate: optax.chain(
            sqnjax.svrg(lambda x, _: loss(x), np.zeros(5000), snapshot_every=2), optax.sgd(rate)
        ),
        3,
    ),
}


def loss(x):
    return jnp.sum(jnp.linspace(1, 2, len(x), dtype=x.dtype) * (x - 1) ** 2)


@pytest.mark.parametrize("name", [case(name) for name in CASES])
def test_one_model_per_device_under_strict_promotion(name):
    factory, n = CASES[name]
    tx, starts = factory(0.1), jnp.linspace(-1, 0, 2 * n, dtype=jnp.float32)

    def fit(x):
        return descend(tx, loss, x, 5)[0][-1]

    split, mesh = PartitionSpec("models"), Mesh(jax.devices()[:2], ("models",))
    with jax.numpy_dtype_promotion("strict"):
        both = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=split, out_specs=split))(starts)
    chex.assert_trees_all_close(both[n:], jax.jit(fit)(starts[n:]), atol=1e-4)


@pytest.mark.parametrize(
    "tx",
    [
        sqnjax.scbb(0.1),
        sqnjax.multi_steps(sqnjax.sdbfgs(0.1, initial_curvature=np.ones(2)), 2),
        sqnjax.svrg(lambda x, _: loss(x), np.zeros(5), snapshot_every=2),
    ],
)
def test_nnx_keeps_it_as_a_static_attribute(tx):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    assert nnx.Optimizer(model, tx, wrt=nnx.Param).tx is tx
