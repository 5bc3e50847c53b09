"""Packs trials into chunks, hands those to threads or an executor, and keeps what they find."""

import collections
import dataclasses
import itertools
import json
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sqnjax.runtime import _threads
from sqnjax.studies import _chunk
from sqnjax.studies._chunk import Chunk
from sqnjax.studies._folder import InMemory
from sqnjax.studies._pairing import Pairing, Program
from sqnjax.studies._trials import FIRST_TUNING_SEED, Record, TrialId

_MOST_LANES = 256  # more gain little, and would make the memory grow with the trials
_MOST_SUBMITTED = 256  # chunks that an executor holds at once, each with an open lock
_POLL_SECONDS = 0.05  # between looks at the progress and at other processes' chunks


class Wanted(NamedTuple):
    id: TrialId
    pairing: Pairing
    program: Program
    numbers: list[np.ndarray]


class _Job(NamedTuple):
    wanted: list[Wanted]
    chunk: Chunk
    steps_done: list[int]


def best_width(rounds: list[int], most_lanes: int, workers: int) -> int:
    """The lanes of every chunk, for rounds of so many trials. One width needs one compilation."""
    most = min(most_lanes, _MOST_LANES)
    overhead = most_lanes / 4  # of a chunk's step, in lanes: the more fit, the smaller each is

    def cost(width: int) -> float:
        return sum(math.ceil(each / width / workers) for each in rounds) * (width + overhead)

    return min(range(1, most + 1), key=cost)


@dataclasses.dataclass
class Scheduler:
    store: InMemory
    key_data: np.ndarray
    widths: dict[str, int]  # by task
    executor: Executor | None
    mesh: Mesh | None
    save_seconds: float
    finished: Callable[[Record], None]  # hears of each trial that this process ran
    report: Callable[[float], None]  # hears of the steps done in the present call of `complete`
    _packages: dict[Program, bytes] = dataclasses.field(default_factory=dict)

    def complete(self, wanted: list[Wanted]) -> None:
        """Returns once the store has every one of these trials."""
        missing = [each for each in wanted if each.id not in self.store.records]
        for alone in False, True:
            if jobs := list(self._packed([each for each in missing if each.id.alone == alone])):
                self._run(jobs, 1 if alone else self._capacity(jobs))

    def _packed(self, wanted: list[Wanted]) -> Iterator[_Job]:
        """Rivals take turns, so that a machine whose speed drifts favours none."""
        groups: dict[Any, list[Wanted]] = {}
        for each in wanted:
            groups.setdefault((each.program, each.id.length), []).append(each)

        def jobs(group: list[Wanted]) -> Iterator[_Job]:
            width = 1 if group[0].id.alone else self.widths[group[0].pairing.name]
            for first in range(0, len(group), width):
                lanes = group[first : first + width]
                ids, numbers = [x.id for x in lanes], [x.numbers for x in lanes]
                rest = self.key_data, self.store.saves, self.save_seconds
                yield _Job(lanes, Chunk(ids, numbers, width, *rest), [0])

        turns = itertools.zip_longest(*map(jobs, groups.values()))
        return filter(None, itertools.chain.from_iterable(turns))

    def _programs(self, job: _Job) -> Any:
        mesh = None if job.chunk.trials[0].alone else self.mesh
        return job.wanted[0].program.compiled(job.chunk.width, mesh)

    def _capacity(self, jobs: list[_Job]) -> int:
        if self.executor:
            return _MOST_SUBMITTED
        needed = max(each.working_bytes() for each in set(map(self._programs, jobs)))
        return 1 if self.mesh else _threads.count_fitting(needed)

    def _run(self, jobs: list[_Job], capacity: int) -> None:
        waiting, stop, changed = collections.deque(jobs), threading.Event(), threading.Event()
        running: dict[Future, tuple[_Job, Callable[[], None]]] = {}
        with ThreadPoolExecutor(capacity) as pool, _threads.single_threaded_blas():
            try:
                while waiting or running:
                    for job, let_go in self._claimed(waiting, capacity - len(running)):
                        running[future := self._submit(pool, job, stop)] = job, let_go
                        future.add_done_callback(lambda _: changed.set())
                    if waiting or running:
                        changed.wait(_POLL_SECONDS)
                    changed.clear()
                    for future in [each for each in running if each.done()]:
                        self._keep(future, *running.pop(future))
                    under_way = [job for job, _ in running.values()]
                    self.report(sum(job.steps_done[0] * len(job.wanted) for job in under_way))
            finally:
                stop.set()
                self._wind_down(running)

    def _claimed(
        self, waiting: collections.deque[_Job], room: int
    ) -> Iterator[tuple[_Job, Callable[[], None]]]:
        """A chunk that another process is running goes to the back."""
        for _ in range(len(waiting)):
            if room <= 0:
                return
            job = waiting.popleft()
            if (let_go := self.store.claim(job.chunk.name)) is None:
                waiting.append(job)
                continue
            self.store.refresh()
            if all(each in self.store.records for each in job.chunk.trials):
                let_go()
            else:
                room -= 1
                yield job, let_go

    def _submit(self, pool: Executor, job: _Job, stop: threading.Event) -> Future:
        program, x64 = job.wanted[0].program, jax.enable_x64.value
        if self.executor and not isinstance(self.executor, ThreadPoolExecutor):
            if program not in self._packages:
                self._packages[program] = _chunk.packed(program)
            return self.executor.submit(_chunk.run_in_worker, self._packages[program], job.chunk)
        programs = self._programs(job)

        def run_here() -> list[Record] | None:
            with jax.enable_x64(x64):  # each thread has its own settings
                return _chunk.run_chunk(programs, job.chunk, stop, job.steps_done)

        return (self.executor or pool).submit(run_here)

    def _keep(self, future: Future, job: _Job, let_go: Callable[[], None]) -> None:
        try:
            if (found := future.result()) is None:
                return
            pairs = zip(job.wanted, found, strict=True)
            new = [
                _labels(wanted, job.chunk.width) | measured
                for wanted, measured in pairs
                if wanted.id not in self.store.records
            ]
            self.store.add(new)
            _chunk.forget_save(job.chunk)
        finally:
            let_go()
        for record in new:
            self.finished(record)

    def _wind_down(self, running: dict[Future, tuple[_Job, Callable[[], None]]]) -> None:
        """After an error or Ctrl-C. Our own threads save their runs; other workers are left."""
        is_here = not self.executor or isinstance(self.executor, ThreadPoolExecutor)
        quiet = dataclasses.replace(self, finished=lambda _: None)
        for future in running:
            future.cancel()
        for future, (job, let_go) in running.items():
            while is_here and not future.done():
                time.sleep(_POLL_SECONDS)
            try:
                quiet._keep(future, job, let_go) if future.done() else let_go()
            except Exception:  # the first error is the one to show
                continue


def _labels(wanted: Wanted, width: int) -> Record:
    names = {"task": wanted.pairing.name, "optimizer": wanted.pairing.optimizer.name}
    phase = "confirm" if wanted.id.seed < FIRST_TUNING_SEED else "tune"
    setting = json.loads(wanted.id.setting)
    return names | wanted.id._asdict() | {"setting": setting, "phase": phase, "lanes": width}
