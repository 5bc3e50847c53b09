"""A folder of results that survives interruption. docs/paper.md describes the format."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sqnjax.display._plotting import Curve
from sqnjax.paper._protocols import Result, TableSettings
from sqnjax.paper._tables import TABLES, Cell
from sqnjax.storage import _files

FORMAT_VERSION = 1
RECORD, REPORT, _CELLS, _LOCK = "record.json", "report.html", "cells", ".lock"
_ELSEWHERE = "Pass another --out."


class FolderError(Exception):
    """The folder cannot be used without losing or mixing results."""


@dataclasses.dataclass
class ResultsFolder:
    path: Path
    settings: TableSettings
    machines: list[dict[str, Any]]
    results: dict[Cell, Result]

    @classmethod
    def open(cls, path: Path, settings: TableSettings) -> "ResultsFolder":
        """Returns the folder with the results that it already has. This writes nothing."""
        folder = cls(path, settings, [], {})
        if not (path / RECORD).exists():
            ours = [REPORT, _CELLS, *(f"{table.name}.csv" for table in TABLES)]
            if taken := [name for name in ours if (path / name).exists()]:
                raise FolderError(
                    f"{path} holds {taken[0]} but no {RECORD}, so it may be other work. "
                    f"{_ELSEWHERE}"
                )
            return folder
        folder.machines = folder._read(path / RECORD, lambda record: list(record["machines"]))
        for file in sorted((path / _CELLS).glob("*.json")):
            cell, result = folder._read(file, _parse_cell)
            folder.results[cell] = result
        return folder

    @contextlib.contextmanager
    def locked(self, waiting: Callable[[], None]) -> Iterator[None]:
        """Keeps other commands out, and takes in whatever they have added since `open`."""
        with _files.removed_if_unused(self.path, _LOCK), _files.locked(self.path / _LOCK, waiting):
            current = ResultsFolder.open(self.path, self.settings)
            self.machines, self.results = current.machines, current.results
            yield

    def register(self, machine: dict[str, Any]) -> None:
        """Claims the folder for these settings, and notes a machine that adds cells."""
        if machine not in self.machines:
            self.machines.append(machine)
        self._write_json(RECORD, {"machines": self.machines})

    def save(self, cell: Cell, result: Result, machine: dict[str, Any]) -> None:
        content = {
            "cell": cell._asdict(),
            "figures": result.figures,
            "curve": result.curve._asdict(),
        }
        name = re.sub("[, ]+", "_", cell.name)
        self._write_json(f"{_CELLS}/{name}.json", content | {"machine": machine})
        self.results[cell] = result

    def write(self, name: str, text: str) -> None:
        _files.write_text(self.path / name, text)

    def _write_json(self, name: str, content: dict[str, Any]) -> None:
        header = {"format_version": FORMAT_VERSION, "settings": self.settings._asdict()}
        indent = 2 if name == RECORD else None
        self.write(name, json.dumps(header | content, indent=indent, allow_nan=False) + "\n")

    def _read(self, file: Path, parse: Any) -> Any:
        try:
            content = json.loads(file.read_text(encoding="utf-8"))
            if content["format_version"] > FORMAT_VERSION:
                raise FolderError(
                    f"{file} comes from a newer sqnjax. Upgrade, or pass another --out."
                )
            theirs, parsed = TableSettings(**content["settings"])._asdict(), parse(content)
        except (ValueError, KeyError, TypeError) as error:
            fix = _ELSEWHERE if file.name == RECORD else "Delete it to run that cell again."
            raise FolderError(f"{file} is damaged, or is not ours ({error!r}). {fix}") from None
        for name, ours in self.settings._asdict().items():
            if theirs[name] != ours:
                raise FolderError(
                    f"{file} was made with {name} = {theirs[name]}, not {ours}. "
                    "Use the same settings to resume, or pass another --out."
                )
        return parsed


def _parse_cell(content: dict[str, Any]) -> tuple[Cell, Result]:
    cell = Cell(**content["cell"])
    cell.order()  # This raises an error for a method that we do not know.
    return cell, Result(dict(content["figures"]), Curve(**content["curve"]))
