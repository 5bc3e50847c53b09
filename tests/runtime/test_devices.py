import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests import distributed_worker

ROOT = Path(__file__).parents[2]
on_one_device = functools.cache(lambda: distributed_worker.work(None))


@pytest.mark.slow
def test_a_mesh_gives_the_results_of_one_device():
    found = distributed_worker.work(jax.make_mesh((3, 1), ("a", "b")))
    np.testing.assert_allclose(found, on_one_device(), atol=1e-10)


@pytest.mark.slow
def test_two_processes_give_the_results_of_one_device(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    command = [sys.executable, "-m", "tests.distributed_worker", str(port)]
    workers = [
        subprocess.Popen([*command, rank, tmp_path], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        found, kadam, errors, part_read = json.loads(output.splitlines()[-1])
        assert kadam == [pytest.approx(0, abs=1e-6), 1 / 2]
        np.testing.assert_allclose(found, on_one_device(), atol=1e-10)
        assert max(errors) < 1e-6
        assert part_read < 0.55
    assert len(list(tmp_path.rglob("*.npz"))) == 3  # one each, and one together


def test_each_of_eight_devices_holds_an_eighth_of_kadams_factors():
    script = """
import jax
from tests.distributed_worker import kadam_on
jax.config.update("jax_enable_x64", True)
print(*kadam_on(jax.make_mesh((2, 4), ("a", "b"))))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8"}
    found = subprocess.check_output(
        [sys.executable, "-c", script], cwd=ROOT, env=environment, timeout=180
    )
    assert list(map(float, found.split())) == [pytest.approx(0, abs=1e-6), 1 / 8]


@pytest.mark.slow
def test_factorizations_on_every_core_at_once_do_not_deadlock():
    script = """
import jax, sqnjax
jax.config.update("jax_enable_x64", True)
key, mesh = jax.random.key(0), jax.make_mesh((jax.device_count(),), ("d",))
for n, runs in (50, 40), (400, 1):
    problem = sqnjax.problems.noisy_quadratic(key, n, spectrum=(1, 2))
    tx = sqnjax.sdbfgs(0.01)
    sqnjax.run(problem, tx, key=key, num_runs=runs * mesh.size, max_steps=300, mesh=mesh)
print("done")
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())}
    assert (
        subprocess.check_output(
            [sys.executable, "-c", script], cwd=ROOT, env=environment, timeout=180
        ).strip()
        == b"done"
    )
