"""A study's folder, which processes can share. docs/studies.md describes the format."""

import contextlib
import json
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sqnjax.storage import _files
from sqnjax.studies._trials import Record, TrialId

FORMAT_VERSION = 1
_INDEX, _VERSIONS, _TRIALS, _RUNNING = "study.json", "versions.json", "trials", "running"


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
        """Keeps other processes off a chunk. Returns how to let go, or `None` if one has it."""
        return lambda: None

    def describe(self, index: dict[str, Any], still_valid: Callable[[Any], bool]) -> None:
        """Notes what the study is. Searches that other calls noted stay if `still_valid`."""


class Folder(InMemory):
    """Making one only reads."""

    def __init__(self, path: Any) -> None:
        super().__init__()
        self.path = _files.local_path("folder", path).absolute()
        self.saves = self.path / _RUNNING
        self._bytes_read: dict[str, int] = {}
        self._log = (
            self.path / _TRIALS / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:8]}.jsonl"
        )
        if self.path.is_file():
            raise NotADirectoryError(f"{self.path} is a file. Pass a folder.")
        taken = [each for each in (_VERSIONS, _TRIALS, _RUNNING) if (self.path / each).exists()]
        if self.index() is None and taken:
            raise FileExistsError(
                f"{self.path} holds {taken[0]} but no {_INDEX}, so it may be other work. "
                "Pass another folder."
            )
        self.refresh()

    def index(self) -> dict[str, Any] | None:
        return self._read(_INDEX, "searches")

    def versions(self) -> list[dict[str, Any]]:
        return (self._read(_VERSIONS, "versions") or {"versions": []})["versions"]

    @contextlib.contextmanager
    def changing_versions(self) -> Iterator[list[dict[str, Any]]]:
        with self._writing(), _files.locked(self.path / ".lock"):
            yield (versions := self.versions())
            self._write(_VERSIONS, {"versions": versions})

    def describe(self, index: dict[str, Any], still_valid: Callable[[Any], bool]) -> None:
        def names(search: dict[str, Any]) -> tuple[Any, ...]:
            return search["task"], search["optimizer"], search["length"]

        def merged(old: dict[str, Any] | None) -> dict[str, Any]:
            if old is None or old["aim"] != index["aim"]:
                return index
            kept = {names(each): each for each in old["searches"] if still_valid(each)}
            searches = kept | {names(each): each for each in index["searches"]}
            machines = old["machines"] + [x for x in index["machines"] if x not in old["machines"]]
            return index | {"searches": list(searches.values()), "machines": machines}

        if (old := self.index()) != merged(old):  # a finished study opens from a read-only folder
            with self._writing(), _files.locked(self.path / ".lock"):
                self._write(_INDEX, merged(self.index()))

    def add(self, records: list[Record]) -> None:
        """Each call of `study` has a file of its own, so no line follows another's torn one."""
        lines = "".join(json.dumps(each, allow_nan=False) + "\n" for each in records)
        with self._writing():
            self._log.parent.mkdir(exist_ok=True)
            with self._log.open("ab") as file:
                file.write(lines.encode())
                file.flush()
                os.fsync(file.fileno())
        self.refresh()

    def refresh(self) -> None:
        for log in sorted((self.path / _TRIALS).glob("*.jsonl")):
            if log.stat().st_size > self._bytes_read.setdefault(log.name, 0):
                with log.open("rb") as file:
                    file.seek(self._bytes_read[log.name])
                    for line in file:
                        if line.endswith(b"\n"):  # or it is still being written
                            self._bytes_read[log.name] += len(line)
                            self._take_in(line)

    def claim(self, name: str) -> Callable[[], None] | None:
        file = self.path / _RUNNING / f"{name}.lock"
        with self._writing():
            if (lock := _files.try_lock(file)) is None:
                return None

        def let_go() -> None:
            lock.release()
            with contextlib.suppress(OSError):  # at worst, a chunk then runs twice
                file.unlink()

        return let_go

    def _take_in(self, line: bytes) -> None:
        with contextlib.suppress(ValueError, KeyError, TypeError):  # a damaged trial runs again
            record = json.loads(line)
            self.records.setdefault(TrialId.of(record), record)

    def _read(self, name: str, main_key: str) -> dict[str, Any] | None:
        if not (file := self.path / name).exists():
            return None
        try:
            content = json.loads(file.read_text("utf-8"))
            is_newer = content.pop("format_version") > FORMAT_VERSION
            if not is_newer and not isinstance(content[main_key], list):
                raise TypeError(main_key)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{file} is damaged, or is not ours ({error!r}). Pass another folder."
            ) from None
        if is_newer:
            raise ValueError(f"{file} comes from a newer sqnjax. Upgrade, or pass another folder.")
        return content

    def _write(self, name: str, content: dict[str, Any]) -> None:
        _files.write_json(self.path / name, {"format_version": FORMAT_VERSION} | content)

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
