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

from sqnjax.core._records import Status
from sqnjax.runs._driver import Driver
from sqnjax.runs._spreading import require_room
from sqnjax.runtime import _threads
from sqnjax.runtime._container import open_files_limit
from sqnjax.runtime._placement import Placement
from sqnjax.studies._spaces import Setting
from sqnjax.studies._trials import FIRST_TUNING_SEED, Aim, Record, TrialId
from sqnjax.studies.running import _chunk, _workers
from sqnjax.studies.running._chunk import CHECKED_STEPS, Chunk
from sqnjax.studies.running._folder import InMemory
from sqnjax.studies.running._pairing import Pairing, Program, asks_the_host
from sqnjax.studies.running._reuse import have_same_first_steps

_MOST_LANES = 1024  # More lanes gain little, and would make the memory grow with the trials.
_MOST_SUBMITTED = 256  # An executor holds at most this many chunks at once, each with an open lock.
_POLL_SECONDS = 0.05  # We look this often at the progress, and at other processes' chunks.


class Wanted(NamedTuple):
    id: TrialId
    pairing: Pairing
    placed: Any  # A `Placed`, or `None` if the factory raised an error.
    notes: dict[str, Any]  # Further fields for the trial's line in a folder.


class _Job(NamedTuple):
    wanted: list[Wanted]
    chunk: Chunk
    steps_done: list[int]


def best_width(rounds: list[int], most_lanes: int, workers: int) -> int:
    """Returns the lanes of a chunk for rounds of these sizes. One width needs one compilation."""
    most = min(most_lanes, _MOST_LANES)
    overhead = most_lanes / 4  # A chunk's step has a fixed cost of about this many lanes.

    def cost(width: int) -> float:
        return sum(math.ceil(each / width / workers) for each in rounds) * (width + overhead)

    return min(range(1, most + 1), key=cost)


@dataclasses.dataclass
class Scheduler:
    store: InMemory
    aim: Aim
    key_data: np.ndarray
    # Each task's lanes on a device. Seconds can be compared only between chunks of one width.
    lanes: dict[str, int]
    placement: Placement
    executor: Executor | None
    save_seconds: float
    # This is called with each trial that this call ran.
    finished: Callable[[Record], None] = lambda _: None
    # This is called with the steps that are under way.
    report: Callable[[float], None] = lambda _: None
    # This is called before anything that takes long without any steps.
    announce: Callable[[str], None] = lambda _: None
    _packages: dict[Program, bytes] = dataclasses.field(default_factory=dict)

    @property
    def _is_remote(self) -> bool:
        return not isinstance(self.executor, ThreadPoolExecutor | None)

    def prepare(self, wanted: list[Wanted]) -> None:
        """Compiles for the missing trials, and narrows each task's chunks until they fit."""
        missing = [x for x in wanted if x.placed and x.id not in self.store.records]
        missing = [] if self._is_remote else missing
        needed = {(x.pairing.task.name, x.placed.program, x.id.alone): None for x in missing}
        for task, program, alone in needed:  # All programs start to compile before we wait for any.
            require_room(program.trainer)
            if not program.has_compiled:
                self.announce(f"compiling for {task}")
            self._driver(task, program, alone)
        for task, program, alone in needed:
            driver = self._driver(task, program, alone)
            while (fitting := driver.fitting()) < driver.lanes:
                self.lanes[task] = fitting
                driver = self._driver(task, program, alone)

    def complete(self, wanted: list[Wanted]) -> None:
        """Returns once the store has every one of these trials."""
        missing = [each for each in wanted if each.id not in self.store.records]
        if raised := [_record(x, _not_run(x), self.aim) for x in missing if x.placed is None]:
            self.store.add(raised)
            for record in raised:
                self.finished(record)
        missing = [each for each in missing if each.placed]
        for alone in False, True:
            if jobs := list(self._packed([each for each in missing if each.id.alone == alone])):
                self._run(jobs, 1 if alone else self._capacity(jobs))

    def count_side_by_side(self) -> int:
        """Returns how many trials of one search fill a chunk."""
        return max(self.lanes.values()) * self.placement.size

    def last_steps(self, wanted: list[Wanted]) -> list[int]:
        """Returns the step at which each of one task's trials ends."""
        protocol, seeds = wanted[0].pairing.task.protocol, [each.id.seed for each in wanted]
        is_drawn = protocol.output and protocol.max_sfo_calls
        most = [each.placed.steps if is_drawn else each.id.length for each in wanted]
        return protocol.last_steps(self.key_data, seeds, most)

    def replay(
        self, pairing: Pairing, runs: list[tuple[Setting, int]], length: int, steps: int
    ) -> list[Record]:
        """Runs each setting on its seed for some of its steps, as evidence, and keeps nothing."""
        trials = (TrialId("", "", "", length, seed, False) for _, seed in runs)
        places = [pairing.place(setting, length) for setting, _ in runs]
        wanted = [Wanted(x, pairing, placed, {}) for x, placed in zip(trials, places, strict=True)]
        self.prepare(wanted)
        found: dict[int, Record] = {}
        for program in dict.fromkeys(each.program for each in places):
            driver = self._driver(pairing.task.name, program, False)
            own = [index for index, each in enumerate(places) if each.program is program]
            # A factory may set what a callback reads.
            pairing.optimizer.build(runs[own[0]][0], program.length)
            for lanes in (own[at : at + driver.width] for at in range(0, len(own), driver.width)):
                cut = [wanted[x].id._replace(length=min(steps, length)) for x in lanes]
                ends = self.last_steps([wanted[x] for x in lanes])
                numbers = [places[x].numbers for x in lanes]
                chunk = Chunk(cut, numbers, ends, driver.width, self.key_data)
                measured = _chunk.run_chunk(driver, chunk, threading.Event(), [0]) or []
                found |= zip(lanes, measured, strict=True)
        return [found[index] for index in range(len(runs))]

    def _packed(self, wanted: list[Wanted]) -> Iterator[_Job]:
        """Returns the trials as chunks. Rivals take turns, so that no drift favours one."""
        groups: dict[Any, list[Wanted]] = {}
        for each in wanted:
            groups.setdefault((each.placed.program, each.id.length), []).append(each)

        def jobs(group: list[Wanted]) -> Iterator[_Job]:
            task, saves = group[0].pairing.task.name, self.store.saves
            width = 1 if group[0].id.alone else self.lanes[task] * self.placement.size
            for first in range(0, len(group), width):
                lanes = group[first : first + width]
                ids, numbers = [x.id for x in lanes], [x.placed.numbers for x in lanes]
                is_checked = self._is_remote or (saves is not None and any(map(_is_witness, ids)))
                rest = self.key_data, saves, self.save_seconds, is_checked
                yield _Job(lanes, Chunk(ids, numbers, self.last_steps(lanes), width, *rest), [0])

        turns = itertools.zip_longest(*map(jobs, groups.values()))
        return filter(None, itertools.chain.from_iterable(turns))

    def _driver(self, task: str, program: Program, alone: bool) -> Driver:
        placement = self.placement.without_mesh() if alone else self.placement
        return program.driver(1 if alone else self.lanes[task], placement)

    def _driver_of(self, job: _Job) -> Driver:
        first = job.wanted[0]
        return self._driver(first.pairing.task.name, first.placed.program, first.id.alone)

    def _capacity(self, jobs: list[_Job]) -> int:
        drivers = set() if self._is_remote else set(map(self._driver_of, jobs))
        if drivers and any(x.wanted[0].placed.program.optimizer_asks_the_host for x in jobs):
            return 1
        if self.executor:
            # The rest of the program needs open files too.
            return int(min(_MOST_SUBMITTED, open_files_limit() // 4))
        needed = max(each.needed_bytes for each in drivers)
        return _threads.count_fitting(needed) if self.placement.takes_threads else 1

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
        """Yields the chunks that we could lock. One that another process has goes to the back."""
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
        pairing, program = job.wanted[0].pairing, job.wanted[0].placed.program
        if self.executor and self._is_remote:
            if program not in self._packages:
                self._packages[program] = _workers.packed(pairing, program)
            return self.executor.submit(_workers.run_in_worker, self._packages[program], job.chunk)
        driver, x64 = self._driver_of(job), jax.enable_x64.value
        if program.optimizer_asks_the_host:
            pairing.optimizer.build(program.setting, program.length)

        def run_here() -> list[Record] | None:
            with jax.enable_x64(x64):  # Each thread has its own JAX settings.
                return _chunk.run_chunk(driver, job.chunk, stop, job.steps_done)

        return (self.executor or pool).submit(run_here)

    def _check_callbacks(self, wanted: Wanted, measured: Record) -> None:
        """Checks a worker's first steps against ours, as no trace shows a callback's result."""
        pairing, trial = wanted.pairing, wanted.id
        if self._is_remote and asks_the_host(wanted.placed.program.trainer):
            setting = pairing.optimizer.space.from_labels(json.loads(trial.setting))
            (ours,) = self.replay(pairing, [(setting, trial.seed)], trial.length, CHECKED_STEPS)
            if not have_same_first_steps(ours, measured):
                raise _workers.differing_worker(pairing.task.name, pairing.optimizer)

    def _keep(self, future: Future, job: _Job, let_go: Callable[[], None]) -> None:
        try:
            if (found := future.result()) is None:
                return
            self._check_callbacks(job.wanted[0], found[0])
            pairs = zip(job.wanted, found, strict=True)
            new = [
                _record(*pair, self.aim) for pair in pairs if pair[0].id not in self.store.records
            ]
            self.store.add(new)
            _chunk.forget_save(job.chunk)
        finally:
            let_go()
        for record in new:
            self.finished(record)

    def _wind_down(self, running: dict[Future, tuple[_Job, Callable[[], None]]]) -> None:
        """Ends the running chunks after an error or Ctrl-C. Those in our own threads are saved."""
        quiet = dataclasses.replace(self, finished=lambda _: None)
        for future in running:
            future.cancel()
        for future, (job, let_go) in running.items():
            while not (self._is_remote or future.done()):
                time.sleep(_POLL_SECONDS)
            try:
                quiet._keep(future, job, let_go) if future.done() else let_go()
            except Exception:  # The first error is the one to show.
                continue


def _is_witness(trial: TrialId) -> bool:
    """Returns whether this trial stores the data by which its setting is recognized later."""
    return trial.seed in (0, FIRST_TUNING_SEED)


def _not_run(wanted: Wanted) -> Record:
    """Returns the measurements of a trial whose factory raised an error."""
    unknown = dict.fromkeys(sorted(wanted.pairing.task.metrics))
    costs = {"status": Status.DIVERGED.name, "steps": 0, "sfo_calls": 0, "seconds": 0.0}
    return costs | {"metrics": unknown, "first_metrics": unknown}


def _record(wanted: Wanted, measured: Record, aim: Aim) -> Record:
    trial, task, notes = wanted.id, wanted.pairing.task, dict(wanted.notes)
    names = {"task": task.name, "optimizer": wanted.pairing.optimizer.name}
    phase = "confirm" if trial.seed < FIRST_TUNING_SEED else "tune"
    labels = {"setting": json.loads(trial.setting), "phase": phase}
    first_steps, evidence = measured.pop("first_steps", None), notes.pop("evidence", None)
    notes |= {"aim": aim._asdict(), "full_length": task.usual.given.steps} if notes else {}
    if evidence:
        notes |= {"evidence": evidence | {"first_steps": first_steps}} if _is_witness(trial) else {}
    return names | trial._asdict() | labels | measured | notes
