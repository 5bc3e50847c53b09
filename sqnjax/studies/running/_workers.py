"""Sends a program to an executor's workers, which trace it again and check that it is the same."""

import contextlib
import functools
import os
import threading
from typing import Any

import cloudpickle
import jax

from sqnjax.runs._driver import Driver
from sqnjax.runs._families import Family
from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._placement import Placement
from sqnjax.runtime._traced import digest_of
from sqnjax.studies._trials import Record
from sqnjax.studies.running._chunk import Chunk, run_chunk
from sqnjax.studies.running._pairing import NamedTask, Pairing, Program, trace

_KEPT_BY_A_WORKER = 8  # A worker keeps this many programs, each with its data.
# JAX's threads do not survive a fork, so a forked worker would wait for ever.
_forked_from_jax: list[bool] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forked_from_jax.append(_unstable.has_started_jax()))


def packed(pairing: Pairing, program: Program) -> bytes:
    """Returns what `run_in_worker` needs. An executor's own pickle would refuse a lambda."""
    task, where = pairing.task, (program.setting, program.length)
    source = (task.name, task.given, task.protocol), pairing.optimizer, where, program.family.groups
    try:
        inner = cloudpickle.dumps((*source, [task.digest, program.digest]))
    except Exception as error:
        raise TypeError(
            f"A task or an optimizer cannot be sent to the executor's workers ({error}). Take "
            "locks, open files and the like out of what its functions close over."
        ) from error
    return cloudpickle.dumps((_programs.jax_settings(), inner))


def run_in_worker(package: bytes, chunk: Chunk) -> list[Record]:
    if any(_forked_from_jax):
        raise RuntimeError(
            "The executor's worker was forked from a process that runs JAX, which hangs there. "
            "Pass mp_context=multiprocessing.get_context('spawn') to the ProcessPoolExecutor."
        )
    with contextlib.ExitStack() as stack:
        for name, value in cloudpickle.loads(package)[0].items():
            stack.enter_context(getattr(jax, name)(value))
        driver, rebuild = _unpacked(package, chunk.width)
        rebuild()
        found: list[Record] = []
        # The worker's memory may allow fewer lanes than the chunk has.
        for first in range(0, len(chunk.trials), driver.width):
            own = slice(first, first + driver.width)
            part = chunk._replace(
                trials=chunk.trials[own],
                numbers=chunk.numbers[own],
                last_steps=chunk.last_steps[own],
                width=driver.width,
            )
            found += run_chunk(driver, part, threading.Event(), [0]) or []
        return found


@functools.lru_cache(maxsize=_KEPT_BY_A_WORKER)
def _unpacked(package: bytes, lanes: int) -> tuple[Driver, Any]:
    """Returns the compiled driver of a program that was sent here, and a call of its factory.

    Calling the optimizer's factory again matters, since it may set values that a callback reads.
    """
    about, optimizer, where, groups, digests = cloudpickle.loads(cloudpickle.loads(package)[1])
    task = NamedTask(*about)
    traced = trace(task, optimizer, *where)
    if [task.digest, digest_of(traced)] != digests:
        raise differing_worker(task.name, optimizer)
    trainer = task.trainer(Family.of(traced, groups).template)
    with Placement.chosen(None, trainer) as placement:
        return Driver.that_fits(trainer, lanes, placement), functools.partial(
            optimizer.build, *where
        )


def differing_worker(task: str, optimizer: Any) -> RuntimeError:
    return RuntimeError(
        f"A worker's program differs from this process's, for {optimizer} on the task {task!r}. "
        "Workers import modules afresh, so pass what you changed in one as an argument or a "
        "closure. They also need the same versions of all libraries."
    )
