"""The files of a checkpoint. Nothing else in its folder is touched. docs/fitting.md has them."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

FORMAT_VERSION = 2
ELSEWHERE = "Pass another folder as checkpoint."
_FILE, _UNFINISHED, _LOCK = "sqnjax-fit.npz", "sqnjax-fit.partial", "sqnjax-fit.lock"


class Saved(NamedTuple):
    about: dict[str, Any]
    arrays: dict[str, np.ndarray]


def locked(folder: Path) -> contextlib.AbstractContextManager:
    """The system releases the lock if the process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} is read-only. {ELSEWHERE}")
    try:
        return filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError(f"Another fit is using {folder} right now. {ELSEWHERE}") from None


def write(folder: Path, saved: Saved) -> None:
    """The old state goes only once the new one is complete."""
    about = saved.about | {"format_version": FORMAT_VERSION, "names": list(saved.arrays)}
    try:
        with (folder / _UNFINISHED).open("wb") as file:
            np.savez(file, *saved.arrays.values(), about=json.dumps(about))
            file.flush()
            os.fsync(file.fileno())
        (folder / _UNFINISHED).replace(folder / _FILE)
    finally:
        (folder / _UNFINISHED).unlink(missing_ok=True)


def read(folder: Path) -> Saved | None:
    try:
        saved = _read_file(folder / _FILE) if (folder / _FILE).exists() else _read_format_1(folder)
    except ImportError as error:
        raise ImportError(
            f"{folder} is from sqnjax 0.2, and needs Orbax: pip install 'sqnjax[checkpoint]'."
        ) from error
    except Exception as error:  # zipfile, Orbax and TensorStore raise many kinds
        raise ValueError(f"The fit in {folder} is damaged ({error!r}). {ELSEWHERE}") from error
    if saved and saved.about["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{folder} comes from a newer sqnjax. Upgrade to resume it.")
    return saved


def _read_file(path: Path) -> Saved:
    with path.open("rb") as opened, np.load(opened) as file:
        about = json.loads(str(file["about"]))
        names = about["names"] if about["format_version"] <= FORMAT_VERSION else []
        return Saved(about, {name: file[f"arr_{index}"] for index, name in enumerate(names)})


def _read_format_1(folder: Path) -> Saved | None:
    """It is the last of Orbax's numbered steps."""
    steps = [each.parents[1] for each in folder.glob("*/about/metadata")]
    if not (steps := [each for each in steps if each.name.isdigit()]):
        return None
    last = max(steps, key=lambda each: int(each.name))
    about = json.loads((last / "about" / "metadata").read_text("utf-8"))
    if about["format_version"] > 1:
        return Saved(about, {})
    import orbax.checkpoint as orbax

    arrays = orbax.Checkpointer(orbax.StandardCheckpointHandler()).restore(last / "arrays")
    return Saved(about, dict(zip(about["names"], map(np.asarray, arrays), strict=True)))
