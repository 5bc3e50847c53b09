import signal
import threading

import chex
import jax
import jax.numpy as jnp
import optax
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sqnjax
from sqnjax.runtime._threads import count_threads
from tests.support import noisy_mean

PROBLEM = noisy_mean()


@pytest.fixture
def cores(monkeypatch):
    monkeypatch.setattr("sqnjax.runs._spreading._LEAST_THREADED_WORK", 0)
    return lambda count: monkeypatch.setattr("sqnjax.runtime._devices.count_cores", lambda: count)


def test_the_number_of_cores_changes_no_result(cores, key):
    output = sqnjax.RandomIterate(num_candidates=2, num_samples=4, separate_runs=True)
    options = {"key": key, "num_runs": 5, "max_steps": 300, "output": output}
    results = []
    for count in 1, 3:
        cores(count)
        results.append(sqnjax.run(PROBLEM, sqnjax.scbb(0.1), **options))
    chex.assert_trees_all_close(*results, atol=1e-12)


def test_threads_keep_the_callers_settings(cores, key):
    cores(2)
    for x64, dtype in (False, jnp.float32), (True, jnp.float64):
        with jax.enable_x64(x64):
            runs = sqnjax.run(PROBLEM, optax.sgd(0.1), key=key, num_runs=2, max_steps=3)
        assert runs.params.dtype == dtype


def test_blas_has_one_thread_during_a_run_and_its_own_after(cores, key):
    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def stop(x):
        jax.debug.callback(lambda: during.update(blas_threads()))
        return False

    cores(2)
    during = set()
    with threadpool_limits(2, "blas"):
        sqnjax.run(PROBLEM, optax.sgd(0.1), key=key, num_runs=2, max_steps=1, stop=stop)
        assert (during, blas_threads()) == ({1}, {2})


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_leaves_a_long_job_while_it_is_still_running(cores, key):
    all_started, released, gave_up = threading.Barrier(2), threading.Event(), threading.Event()

    def hang():
        if all_started.wait(30) == 0:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if not released.wait(30):
            gave_up.set()

    def stop(x):
        jax.debug.callback(hang)
        return True

    cores(2)
    with pytest.raises(KeyboardInterrupt):
        sqnjax.run(PROBLEM, optax.sgd(0.1), key=key, num_runs=2, max_steps=10**9, stop=stop)
    later = sqnjax.run(PROBLEM, optax.sgd(0.1), key=key, num_runs=2, max_steps=3)
    released.set()
    assert later.steps.tolist() == [3, 3]
    assert not gave_up.is_set()


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_a_transformed_call_uses_no_threads(transform, cores):
    cores(4)
    counts = [count_threads()]
    transform(lambda x: counts.append(count_threads()) or x)(jnp.ones(1))
    assert counts == [4, 1]
