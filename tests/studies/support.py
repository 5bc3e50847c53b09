"""A small study that the tests share, so that they share its programs too.

As a script, given a folder and a number of steps, it runs that study and prints its means.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax

KEY, ROWS = jax.random.key(0), 1 + np.random.default_rng(0).normal(size=(64, 2))
RATES = {"rate": sqnjax.LogRange(1e-3, 30)}


def sgd(rate, steps):
    return optax.sgd(optax.warmup_cosine_decay_schedule(0, rate, 1, steps))


def task(rows=ROWS, scale=1.0, steps=20):
    def loss(x, state, batch, key):
        return scale * jnp.mean((x - batch) ** 2), state

    return sqnjax.Task(
        init=lambda key: (3 * jax.random.normal(key, (2,)), None),
        loss=loss,
        data=rows,
        evaluate=lambda x, _: {"error": (error := jnp.sum((x - 1) ** 2)), "score": -error},
        batch_size=2,
        steps=steps,
        record_every=steps // 4,
    )


def small_study(tasks=None, optimizers=None, **options):
    options = {"metric": "error", "key": KEY, "trials": 10, "seeds": 4, "progress": False} | options
    return sqnjax.study(tasks or {"mean": task()}, optimizers or {"sgd": (sgd, RATES)}, **options)


def without_seconds(rows):
    return [{name: value for name, value in row.items() if name != "seconds"} for row in rows]


def long_study(folder, steps, **options):
    optimizers = {"sgd": (sgd, {"rate": [1e-4, 1e-3]})}
    return small_study(task(steps=steps), optimizers, folder=folder, seeds=2, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ran = []
    found = long_study(
        sys.argv[1], int(sys.argv[2]), save_seconds=float(sys.argv[3]), callback=ran.append
    )
    print(json.dumps([[each["error"] for each in found.trials], len(ran)]))
