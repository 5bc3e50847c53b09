"""A small study that the tests share, so that they share its programs too.

As a script, given a folder and a number of steps, it runs that study and prints its means. Given a
signal too, it sends itself that after some steps.
"""

import dataclasses
import json
import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from sqnjax.runs._driver import Driver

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


X = np.random.default_rng(0).normal(size=(32, 3))
Y = X @ np.array([1.0, -2, 3])
PENALTY = 0.0  # which a test changes, unknown to a worker


def error(w):
    return jnp.mean((X @ w - Y) ** 2)


def penalized(w, state, batch, key):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) + PENALTY * w @ w, state


def _size_on_host(w):
    return np.float64((1 + PENALTY) * w @ w)


def penalized_on_host(w, _):
    return {"loss": jax.pure_callback(_size_on_host, jax.ShapeDtypeStruct((), float), w)}


def regression(evaluate=lambda w, _: {"loss": error(w)}, **changes):
    usual = {"loss": penalized, "data": (X, Y), "batch_size": 4, "steps": 40, "evaluate": evaluate}
    usual["init"] = lambda key: (0.1 * jax.random.normal(key, (3,)), None)
    return sqnjax.Task(**usual | changes)


def short_study(tasks, optimizers, **options):
    usual = {"metric": "loss", "key": KEY, "seeds": 3, "tuning_seeds": 1, "progress": False}
    return sqnjax.study(tasks, optimizers, **usual | options)


def trained_alone(task, tx, seed):
    """The last loss of `train`'s run of this index, without the runs before it."""
    key = jax.random.fold_in(KEY, seed)
    params = task.init(jax.random.split(key, 3)[0])[0]
    started = dataclasses.replace(task, init=lambda _: (params, None))
    start = sqnjax.train(started, tx, key=KEY, until=0)
    start = dataclasses.replace(start, key_data=jax.random.key_data(key)[None])
    return float(sqnjax.train(started, tx, resume=start).metrics["loss"][0])


def without_seconds(rows):
    return [{name: value for name, value in row.items() if name != "seconds"} for row in rows]


def long_study(folder, steps, **options):
    optimizers = {"sgd": (sgd, {"rate": [1e-4, 1e-3]})}
    return small_study(task(steps=steps), optimizers, folder=folder, seeds=2, **options)


def signal_after_one_stride(number, length):
    """From outside, a signal could come before any run has begun, with nothing yet to save."""
    strides, once = Driver.strides, threading.Lock()

    def interrupted(driver, runs, until, stop, numbers):
        for stride in strides(driver, runs, until, stop, numbers):
            yield stride
            if until < length:  # the few steps that identify a setting
                continue
            if once.acquire(blocking=False):
                os.kill(os.getpid(), number)
            stop.wait(60)

    Driver.strides = interrupted


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, steps, number, ran = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), []
    if number:
        signal_after_one_stride(number, steps)
    save_seconds = 0 if number == signal.SIGKILL else 999
    found = long_study(folder, steps, save_seconds=save_seconds, callback=ran.append)
    print(json.dumps([[each["error"] for each in found.trials], len(ran)]))
