"""Work for the device tests. As a script, given a port, a rank and a folder, one process."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding

import sqnjax
from tests import reference
from tests.fitting.support import regression, squares


def work(mesh):
    """Neither 2 nor 3 devices divide the 5 seeds or the 1,001 rows."""
    key, rng = jax.random.key(0), np.random.default_rng(0)
    problem = sqnjax.problems.sigmoid_svm(key, 40)
    options = {"num_runs": 5, "max_sfo_calls": 60, "output": sqnjax.RandomIterate()}
    runs = sqnjax.run(problem, sqnjax.sdbfgs(0.05), key=key, mesh=mesh, **options)

    def loss(w, batch):
        return jnp.mean(jnp.logaddexp(0, (1 - 2 * batch[1]) * (batch[0] @ w)))

    data = rng.normal(size=(1001, 5)), rng.random(1001) < 0.5
    fit = sqnjax.minimize(loss, jnp.ones(5), data, key=key, max_epochs=12, mesh=mesh)
    sampled = sqnjax.minimize_expectation(problem, key=key, max_sfo_calls=300, mesh=mesh)
    task = sqnjax.Task.of(problem, steps=6)
    results = (
        sqnjax.train(task, optax.adam(0.1), key=key, num_runs=5, mesh=mesh).params,
        sampled.params,
        runs.params,
        runs.sfo_calls,
        fit.params,
        fit.sfo_calls,
        fit.history.metrics["loss"],
    )
    return np.concatenate([np.ravel(result) for result in results])


def kadam_on(mesh):
    """The error of a few split steps, and the largest share of a factor that one device holds."""
    gradients = np.random.default_rng(0).normal(size=(3, 8, 8, 16))
    tx, mesh = sqnjax.scale_by_kadam(axes="src"), Mesh(mesh.devices, mesh.axis_names)
    split = [
        jax.device_put(g, NamedSharding(mesh, jax.P(None, None, mesh.axis_names)))
        for g in gradients
    ]
    update, state = jax.jit(tx.update), tx.init(split[0])
    for g in split:
        direction, state = update(g, state)
    expected = np.stack([reference.kadam(gradients[:, i])[-1] for i in range(8)])
    error = max(
        abs(np.asarray(x.data) - expected[x.index]).max() for x in direction.addressable_shards
    )
    shares = [x.addressable_shards[0].data.size / x.size for x in jax.tree.leaves(state.factors)]
    return float(error), max(shares)


class Rows:
    """Data on disk, that notes which rows are read."""

    def __init__(self, array):
        self.array, self.shape, self.read = array, array.shape, np.zeros(len(array), bool)

    def __getitem__(self, rows):
        self.read[rows] = True
        return self.array[rows]


def with_own_rows(mesh):
    """The errors of some fits, and the part of the file that this process has read."""
    x, y = regression(9600, np.geomspace(0.1, 10, 4))
    stored, start = Rows(x), np.zeros(4)
    split = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("processes"))
    own = (np.split(each, 2)[jax.process_index()] for each in (x, y))
    spread = [jax.make_array_from_process_local_data(split, each) for each in own]
    fits = [
        sqnjax.minimize(squares, start, (stored, y), mesh=mesh, max_seconds=100),
        sqnjax.minimize(squares, start, (stored, y), mesh=mesh, memory_size=5),
        sqnjax.minimize(squares, start, spread),
    ]
    for folder, shared in (f"{sys.argv[3]}/{jax.process_index()}", None), (sys.argv[3], mesh):
        options = {"checkpoint": folder, "mesh": shared}
        sqnjax.minimize(squares, start, (x, y), callback=lambda fit: True, **options)
        fits.append(sqnjax.minimize(squares, start, (x, y), **options))
    errors = [float(abs(fit.params / np.linalg.lstsq(x, y)[0] - 1).max()) for fit in fits]
    return errors, stored.read.mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    mesh = jax.make_mesh((2,), ("processes",))
    print(json.dumps([work(mesh).tolist(), kadam_on(mesh), *with_own_rows(mesh)]))
