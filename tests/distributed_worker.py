"""Work for the device tests. As a script, given a port and a rank, one of two processes."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import sqnjax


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
    results = (
        sampled.params,
        runs.params,
        runs.sfo_calls,
        fit.params,
        fit.sfo_calls,
        fit.history.metrics["loss"],
    )
    return np.concatenate([np.ravel(result) for result in results])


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
    print(json.dumps(work(jax.make_mesh((2,), ("processes",))).tolist()))
