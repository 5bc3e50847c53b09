"""A study's folder, which processes can share. docs/studies.md describes the format."""

import contextlib
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sqnjax.core._warnings import warn
from sqnjax.storage import _files
from sqnjax.studies._trials import COLUMNS, Record, TrialId
from sqnjax.studies.running import _index

FORMAT_VERSION = 1
_INDEX, _OLD_VERSIONS, _TRIALS, _RUNNING = "study.json", "versions.json", "trials", "running"
# Reading broken JSON raises one of these.
_DAMAGE = ValueError, KeyError, TypeError, AttributeError, IndexError
_WRITING_SECONDS = 0.1  # In this time, another process finishes a line that it has begun.


class InMemory:
    """The trials of a study that has no folder."""

    saves: Path | None = None

    def __init__(self) -> None:
        self.records: dict[TrialId, Record] = {}

    def add(self, records: list[Record]) -> None:
        self.records |= {TrialId.of(record): record for record in records}

    def refresh(self) -> None:
        """Takes in what other processes have finished."""

    def claim(self, name: str) -> Callable[[], None] | None:
        """Locks a chunk, and returns a function to unlock it, or `None` if it is taken."""
        return lambda: None

    def describe(self, call: _index.CallRecord, machine: dict[str, Any]) -> None:
        """Saves the description of a call of `study`, beside those of the earlier calls."""


class Folder(InMemory):
    """The trials of a study, in a folder. Opening one only reads it."""

    def __init__(self, path: Any, aim: dict[str, Any] | None = None) -> None:
        """Reads the folder. If its index is lost, `aim` is used for trials that name none."""
        super().__init__()
        self.path, self._aim = _files.local_path("folder", path).absolute(), aim
        self.saves = self.path / _RUNNING
        # The log file of each trial. Each call of `study` has one.
        self.logs: dict[TrialId, Path] = {}
        self._bytes_read: dict[Path, int] = {}
        self._witnesses: dict[Any, dict[tuple[str, str], Record]] = {}
        name = (
            f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**9:09}-{uuid.uuid4().hex[:8]}"
        )
        self._log = self.path / _TRIALS / f"{name}.jsonl"
        if self.path.is_file():
            raise NotADirectoryError(f"{self.path} is a file. Pass a folder.")
        taken = [each for each in (_OLD_VERSIONS, _TRIALS, _RUNNING) if (self.path / each).exists()]
        self.old_versions: dict[str, Any] = {}  # These name the task of each trial of 0.4.0.
        with contextlib.suppress(OSError, *_DAMAGE):
            stored = json.loads((self.path / _OLD_VERSIONS).read_text("utf-8"))
            self.old_versions = {each["id"]: each for each in stored["versions"]}
        if self.refresh():
            time.sleep(_WRITING_SECONDS)
            for log in self.refresh():
                warn(f"The last line of {log} is damaged, so its trial is skipped.")
        if taken and not (self.records or (self.path / _INDEX).exists()):
            raise FileExistsError(
                f"{self.path} holds {taken[0]} but no {_INDEX}, so it may be other work. "
                "Pass another folder."
            )
        self.index, self._is_whole = self._read_index()
        if not self._is_whole:
            warn(f"{self.path / _INDEX} is damaged or missing, and is rebuilt from the trials.")

    def witnesses(self, *names: Any) -> dict[tuple[str, str], Record]:
        """Returns one stored trial for each version of this task, optimizer, setting and length."""
        return self._witnesses.get(names, {})

    def fellow_witnesses(self, record: Record) -> list[Record]:
        """Returns one stored trial for each setting of this trial's search."""
        names = record["task"], record["optimizer"], record["length"]
        found = (x for at, x in self._witnesses.items() if (*at[:2], at[3]) == names)
        return [x for each in found for x in each.values() if x["version"] == record["version"]]

    def task_id_of(self, record: Record) -> str:
        return record.get("task_id") or self.old_versions.get(record["version"], {}).get(
            "task_id", ""
        )

    def traces_of(self, record: Record) -> list[dict[str, Any]]:
        """Returns the digests that are known of a trial's program, each with its libraries."""
        own = [record["evidence"]["traced"]] if "evidence" in record else []
        return own + self.index["traces"].get(_name(record), [])

    def note_trace(self, record: Record, traced: dict[str, Any]) -> None:
        self.index["traces"].setdefault(_name(record), []).append(traced)

    def describe(self, call: _index.CallRecord, machine: dict[str, Any]) -> None:
        def merged(old: dict[str, Any]) -> dict[str, Any]:
            machines = old["machines"] + [machine] * (machine not in old["machines"])
            traces = old["traces"] | self.index["traces"]
            return {
                "calls": _index.with_call(old["calls"], call),
                "machines": machines,
                "traces": traces,
            }

        old, is_whole = self._read_index()
        if not is_whole or old != merged(old):
            with self._writing(), _files.holding(self.path / ".lock"):
                new = merged(self._read_index()[0])
                *earlier, last = new.pop("calls")
                content = {"format_version": FORMAT_VERSION} | last | new | {"earlier": earlier}
                _files.write_json(self.path / _INDEX, content)

    def add(self, records: list[Record]) -> None:
        """Appends trials to this call's own log, so that none follows another's torn line."""
        lines = "".join(json.dumps(each, allow_nan=False) + "\n" for each in records)
        with self._writing():
            self._log.parent.mkdir(exist_ok=True)
            try:
                with self._log.open("ab") as file:
                    file.write(lines.encode())
                    file.flush()
                    os.fsync(file.fileno())
            except OSError:  # A full disk accepts a part of a line, which must be removed.
                os.truncate(self._log, self._bytes_read.get(self._log, 0))
                raise
        self.refresh()

    def refresh(self) -> list[Path]:  # type: ignore[override]
        """Reads the new lines of all logs, and returns the logs that end within a line."""
        torn = []
        for log in sorted((self.path / _TRIALS).glob("*.jsonl")):
            if log.stat().st_size > self._bytes_read.setdefault(log, 0):
                with log.open("rb") as file:
                    file.seek(self._bytes_read[log])
                    for line in file:
                        if line.endswith(b"\n"):
                            self._bytes_read[log] += len(line)
                            self._take_in(line, log)
                        else:
                            torn.append(log)
        return torn

    def claim(self, name: str) -> Callable[[], None] | None:
        with self._writing():
            return _files.try_to_hold(self.path / _RUNNING / f"{name}.lock")

    def _take_in(self, line: bytes, log: Path) -> None:
        try:
            record = json.loads(line)
            trial, _ = (
                TrialId.of(record),
                [record[x] for x in (*COLUMNS, "metrics", "first_metrics")],
            )
        except _DAMAGE:
            warn(f"A line of {log} is damaged, so its trial is skipped.")
            return
        self.records.setdefault(trial, record)
        self.logs.setdefault(trial, log)
        names = record["task"], record["optimizer"], trial.setting, trial.length
        own = self._witnesses.setdefault(names, {})
        if (
            "evidence" not in own.setdefault((trial.version, trial.numbers), record)
            and "evidence" in record
        ):
            own[trial.version, trial.numbers] = record

    def _read_index(self) -> tuple[dict[str, Any], bool]:
        """Returns the index, and whether the file held it whole."""
        file = self.path / _INDEX
        if not (file.exists() or self.records):
            return {"calls": [], "machines": [], "traces": {}}, True
        text = file.read_text("utf-8", "replace") if file.exists() else ""
        try:
            stored = json.loads(text)
            if stored["format_version"] <= FORMAT_VERSION:
                calls = [*stored.get("earlier", []), {x: stored[x] for x in ("aim", "searches")}]
                for each in calls:
                    _index.trials_of(each["searches"])
                return {
                    "calls": calls,
                    "machines": stored["machines"],
                    "traces": stored.get("traces", {}),
                }, True
        except _DAMAGE as error:
            if not self.records:
                raise ValueError(
                    f"{file} is damaged, or is not ours ({error!r}). Pass another folder."
                ) from None
            records = list(self.records.values())
            aims = {json.dumps(x["aim"]): x["aim"] for x in reversed(records) if "aim" in x}
            # The trials of 0.4.0 name no aim, but the file's first bytes do.
            named = re.findall(r'"aim": ({"metric": "[^"\\]*", "maximize": (?:true|false)})', text)
            known = [*aims.values()][::-1] or [*map(json.loads, named[:1])] or [self._aim]
            calls = _index.rebuilt(records, list(filter(None, known)), self.task_id_of)
            return {"calls": calls, "machines": [], "traces": {}}, False
        raise ValueError(f"{file} comes from a newer sqnjax. Upgrade, or pass another folder.")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            error.add_note(
                f"The study could not write to {self.path}. The trials in it are safe: mend the "
                "cause, and make the same call to go on."
            )
            raise


def _name(record: Record) -> str:
    return json.dumps(TrialId.of(record)[:4])
