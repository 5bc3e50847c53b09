"""Puts a report's files in a folder, and touches no file but those that a report wrote."""

import hashlib
import json
from pathlib import Path

from sqnjax.storage import _files

_LIST = ".sqnjax-report.json"  # It has the SHA-256 of each content that a report gave each name.


def replace(folder: Path, files: dict[str, bytes]) -> None:
    """Writes the files, and removes the other tables and figures of an earlier report.

    Pages under other names stay, since each is whole by itself.
    """
    listed = json.loads((folder / _LIST).read_bytes()) if (folder / _LIST).exists() else {}
    present = {x.name: x for x in folder.glob("*") if x.name in files or x.name in listed}
    found = {name: _digest(x.read_bytes()) for name, x in present.items() if x.is_file()}
    ours = {name: [digest] for name, digest in found.items() if digest in listed.get(name, ())}
    if others := sorted(files.keys() & present.keys() - ours.keys()):
        raise FileExistsError(
            f"A report would replace {', '.join(others)} in {folder}, which it did not write or "
            "which have been edited since. Nothing was changed. Move them, or name another folder."
        )
    # The list comes first and has both contents, so that an interrupted report can be replaced.
    new = {name: [*ours.get(name, ()), _digest(content)] for name, content in files.items()}
    _files.write_json(folder / _LIST, ours | new)
    for name, content in files.items():
        with _files.replacing(folder / name) as file:
            file.write(content)
    for name in ours.keys() - files.keys():
        if not name.endswith(".html"):
            present[name].unlink()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
