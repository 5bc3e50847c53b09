"""Inputs on which a runner could quietly do the wrong thing, on each way of running."""

import dataclasses
import gc
import subprocess
import sys
import weakref
from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax import Status, run
from sqnjax.runtime import _programs
from sqnjax.runtime._container import container_limits
from tests.support import noisy_mean

PROBLEM = noisy_mean()


@pytest.fixture(params=["one thread", "threads", "mesh"])
def way(request, monkeypatch):
    monkeypatch.setattr("sqnjax.runtime._devices.count_cores", lambda: 2)
    monkeypatch.setattr("sqnjax.runs._spreading._LEAST_THREADED_WORK", 0)
    if request.param == "mesh":
        return {"mesh": jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])}
    return {"max_threads": 1 if request.param == "one thread" else None}


@pytest.mark.parametrize("tx", [optax.sgd(0.1), sqnjax.olbfgs(0.1, delta=1.0)])
def test_a_stopped_run_reaches_no_new_point(tx, way, key):
    def loss(x, _):
        return eqx.error_if(x, x < 0, "outside the domain")

    problem = sqnjax.Problem(
        init=lambda key: 0.5 + 5 * jax.random.uniform(key), sample=lambda key, size: None, loss=loss
    )
    runs = run(problem, tx, key=key, num_runs=7, max_steps=500, stop=lambda x: x < 0.25, **way)
    assert (runs.status == Status.CONVERGED).all()
    assert np.ptp(np.asarray(runs.steps)) > 10


def test_a_run_depends_on_an_rbg_key_and_its_index_alone(way):
    options = {"key": jax.random.key(1, impl="rbg"), "max_steps": 5}
    many = run(PROBLEM, optax.sgd(0.1), num_runs=6, **options, **way).params
    np.testing.assert_allclose(many[:3], run(PROBLEM, optax.sgd(0.1), num_runs=3, **options).params)
    assert len(np.unique(many[:, 0])) == 6


def test_32_bit_counters_cut_no_run_short(way):
    problem = sqnjax.Problem(
        init=lambda key: 0.0, sample=lambda key, size: None, gradient=lambda x, _: -jnp.ones(())
    )
    options = {"num_runs": 2, "batch_size": 100_000, "max_steps": 50_000, **way}
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="stopped counting.*x64"):
        runs = run(problem, optax.sgd(1.0), key=jax.random.key(0), **options)
    assert runs.params.tolist() == runs.steps.tolist() == [50_000] * 2
    assert runs.sfo_calls.tolist() == [2**31 - 1] * 2


def test_record_every_near_the_largest_integer(key):
    options = {"max_steps": 2**31 - 2, "record_every": 2**31 - 3, "metrics": jnp.sum}
    runs = run(PROBLEM, optax.sgd(0.1), key=key, stop=lambda x: abs(x - 1).max() < 0.3, **options)
    assert runs.history.steps.tolist() == [[0, runs.steps[0], runs.steps[0]]]


@dataclasses.dataclass
class Mutable:
    target: object

    def init(self, key):
        return jnp.zeros(2)

    def sample(self, key, size):
        return jax.random.normal(key, (size,))

    def loss(self, x, batch):
        return jnp.sum((x - self.target) ** 2) / 2


def test_a_changed_problem_gives_the_new_answer(way, key):
    problem, tx = Mutable(1.0), optax.sgd(1.0)

    def end():
        return run(problem, tx, key=key, num_runs=2, max_steps=1, **way).params[0].tolist()

    assert end() == [1, 1]
    problem.target = np.array([2.0, 3.0])
    assert end() == [2, 3]
    problem.target[0] = 4
    assert end() == [4, 3]


class Masked(NamedTuple):
    p: float
    mask: np.ndarray

    def init(self, key):
        return jnp.ones(3)

    def sample(self, key, size):
        return None

    def loss(self, x, batch):
        return jnp.linalg.norm(x[self.mask], self.p)


def test_numbers_that_cannot_be_traced_are_compiled_in(way, key, compilations):
    tx = optax.sgd(0.5)

    def end(*mask):
        return run(Masked(1.0, np.array(mask)), tx, key=key, num_runs=2, max_steps=1, **way).params

    assert end(True, False, True)[0].tolist() == [0.5, 1, 0.5]
    assert end(False, False, True)[0].tolist() == [1, 1, 0.5]
    compilations.clear()
    end(True, False, True)
    assert "jit(advance)" not in compilations


@pytest.mark.slow
def test_with_jit_disabled_the_sampler_sees_numbers(key):
    seen = []

    def stop(x):
        seen.append(float(x[0]))
        return False

    options = {"key": key, "num_runs": 2, "max_steps": 2}
    with jax.disable_jit():
        slow = run(PROBLEM, sqnjax.scbb(0.1), stop=stop, **options)
        fit = sqnjax.minimize(lambda x: (x - 2) ** 2, 1.0)
    chex.assert_trees_all_close(slow, run(PROBLEM, sqnjax.scbb(0.1), **options))
    assert len(seen) == 6
    assert fit.params == pytest.approx(2)


def with_every_option(**way):
    output = sqnjax.RandomIterate(num_candidates=2, num_samples=3)
    options = {"batch_size": lambda k: 1 + k, "max_sfo_calls": 99, "metrics": jnp.sum, **way}
    options |= {"key": jax.random.key(0), "num_runs": 3, "output": output, "progress": True}
    return run(PROBLEM, optax.sgd(0.1), **options)


@pytest.fixture(scope="module")
def under_standard_promotion():
    return with_every_option()


def test_strict_promotion(way, under_standard_promotion):
    with jax.numpy_dtype_promotion("strict"):
        strict = with_every_option(**way)
        assert strict.summary(jnp.sum).num_runs == 3
    chex.assert_trees_all_close(strict, under_standard_promotion)


def test_pairs_are_counted_under_strict_promotion(key):
    options = {"batch_size": lambda k: 1 + k, "max_sfo_calls": 99, "output": sqnjax.RandomIterate()}
    with jax.numpy_dtype_promotion("strict"):
        runs = jax.eval_shape(lambda: run(PROBLEM, sqnjax.scbb(0.1), key=key, **options))
    assert runs.sfo_calls.dtype == int


def test_sam_works_in_a_chain_or_names_the_fix(key):
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))
    for tx in sam, optax.chain(optax.clip(1), sam):
        assert abs(run(PROBLEM, tx, key=key, batch_size=99, max_steps=200).params - 1).max() < 0.2
    with pytest.raises(TypeError, match=r"GradientTransformation\(part.init"):
        run(PROBLEM, optax.chain(sqnjax.scale_by_scbb(), sam), key=key, max_steps=1)


def test_large_intermediates_get_fewer_lanes(key):
    def kernel(x, batch):
        matrix = jnp.exp(-((x[0] * batch[:, None] - batch) ** 2))
        return jnp.sum(matrix @ matrix)

    problem = sqnjax.Problem(
        init=PROBLEM.init, sample=lambda key, size: jax.random.normal(key, (size,)), loss=kernel
    )
    options = {"num_runs": 24, "batch_size": 500, "max_steps": 2}
    program = jax.jit(lambda: run(problem, optax.sgd(0.1), key=key, **options)).lower().compile()
    assert program.memory_analysis().temp_size_in_bytes < 12 * 500**2 * 8


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100", "a/cpu.max": "150 100", "memory.max": "4096"}),
        (
            "2:cpu,cpuacct:/a\n1:memory:/a",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "150",
                "cpu,cpuacct/cpu.cfs_period_us": "100",
                "cpu,cpuacct/a/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/a/cpu.cfs_period_us": "100",
                "memory/a/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
def test_the_limits_of_a_container(groups, files, tmp_path):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limits(tmp_path) == (1.5, 4096)


@pytest.mark.usefixtures("frozen_heap")
def test_old_programs_and_their_functions_are_freed(key):
    def use_a_new_loss():
        def loss(x, batch):
            return jnp.mean((x - batch) ** 2)

        problem = sqnjax.problems.finite_sum(loss, 0.0, jnp.arange(9.0))
        run(problem, sqnjax.scbb(0.1), key=key, num_runs=2, max_steps=2)
        sqnjax.minimize(loss, 0.0, jnp.arange(9.0))
        return weakref.ref(loss)

    loss = use_a_new_loss()
    for size in range(_programs._KEPT_PROGRAMS):
        _programs.trace(jnp.sum, jax.ShapeDtypeStruct((size,), float))
    gc.collect()
    assert loss() is None


def test_a_peers_rate_is_swept_under_jit(key, compilations):
    end = jax.jit(lambda rate: run(PROBLEM, optax.sgd(rate), key=key, max_steps=3).params)
    first = end(0.1)
    compilations.clear()
    second = end(0.2)
    assert compilations == []
    assert not np.isclose(first, second).any()


def ignoring_the_key():
    batches, rng = iter(np.random.default_rng(0).normal(size=(99, 1, 3))), np.random.default_rng(0)
    return {
        "an iterator": lambda key, size: next(batches),
        "NumPy": lambda key, size: rng.normal(size=(size, 3)),
        "in part": lambda key, size: PROBLEM.sample(key, size) + rng.normal(),
    }


@pytest.mark.parametrize("name", ignoring_the_key())
def test_a_sampler_that_would_be_frozen_is_refused(name, key):
    problem = dataclasses.replace(PROBLEM, sample=ignoring_the_key()[name])
    for call in (
        lambda: run(problem, optax.sgd(0.1), key=key, max_steps=9),
        lambda: sqnjax.train(sqnjax.Task.of(problem, steps=9), optax.sgd(0.1), key=key),
        lambda: sqnjax.minimize_expectation(problem, key=key),
        lambda: sqnjax.certify(problem, jnp.zeros(3), key=key, num_samples=128),
    ):
        with pytest.raises(ValueError, match=r"two different batches.*jax\.random"):
            call()


def test_a_sampler_that_always_gives_the_same_batch_runs(key):
    problem = dataclasses.replace(PROBLEM, sample=lambda key, size: np.full((size, 3), 2.0))
    assert run(problem, optax.sgd(1.0), key=key, max_steps=1).params.tolist() == [[2, 2, 2]]


def test_a_loss_with_state_is_pointed_to_task(key):
    problem = dataclasses.replace(PROBLEM, loss=lambda x, z: (PROBLEM.loss(x, z), z.mean(0)))
    with pytest.raises(TypeError, match=r"use sqnjax\.Task"):
        run(problem, optax.sgd(0.1), key=key, max_steps=1)


def test_an_error_of_the_users_own_is_raised_the_first_time(key):
    errors = [TypeError("mine")]

    def loss(x, batch):
        if errors:
            raise errors.pop()
        return PROBLEM.loss(x, batch)

    with pytest.raises(TypeError, match="mine"):
        run(dataclasses.replace(PROBLEM, loss=loss), optax.sgd(0.1), key=key, max_steps=1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's affinity and /proc")
def test_on_one_core_under_ulimit_it_refuses_what_cannot_fit_and_hears_ctrl_c():
    script = """
import os, resource, signal, threading
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
signal.signal(signal.SIGINT, signal.default_int_handler)
import jax, optax, sqnjax
key, tx = jax.random.key(0), optax.sgd(0.01)
problem = sqnjax.problems.noisy_quadratic(key, 200, spectrum=(0.1, 1))
sqnjax.run(problem, tx, key=key, max_steps=2)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30, resource.RLIM_INFINITY))
for estimate in sqnjax.runtime._devices.memory_bytes, lambda: 2**60:
    sqnjax.runtime._devices.memory_bytes = estimate
    try:
        sqnjax.run(problem, tx, key=key, num_runs=3 * 10**6, max_steps=1)
    except MemoryError as error:
        print(str(error).split()[1], end=" ")
press = threading.Timer(0.5, lambda: os.kill(os.getpid(), signal.SIGINT))
listen = lambda name, _, fun_name="": (
    "backend_compile" in name and "advance" in fun_name and press.start()
)
jax.monitoring.register_event_duration_secs_listener(listen)
try:
    sqnjax.run(problem, tx, key=key, max_steps=10**9)
except KeyboardInterrupt:
    print("interrupted", flush=True)
os._exit(0)
"""
    found = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    assert found.split() == ["runs", "device", "interrupted"]
