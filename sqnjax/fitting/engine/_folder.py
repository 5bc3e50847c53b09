"""The files of a saved fit, in today's format and in older ones. docs/fitting.md lists them."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sqnjax.storage import _files
from sqnjax.storage._files import Saved, read_arrays, write_arrays

FORMAT_VERSION = 3
ELSEWHERE = "Pass another folder as checkpoint."
_FILE, _LOCK = "sqnjax-fit.npz", "sqnjax-fit.lock"

# For each format, a key is the start of today's path, and its value the start of the old path.
_FAILURES = {".method.idle": ".method.failures", ".method.then.idle": ".method.then.failures"}
_MOVED = {
    1: {
        ".attempt.": ".run.",
        ".method.hessians.": ".method.",
        ".method.next_size": ".method.sizing.size",
        ".method.lasting.rounds": ".method.sizing.trend.rounds",
        ".method.lasting.disagreement": ".method.sizing.disagreement",
        ".method.lasting.": ".method.",
        ".method.vanishing.fallback.": ".method.fallback.",
        ".method.vanishing.": ".method.sizing.",
    }
    | _FAILURES,
    2: _FAILURES,
}
# Format 1 lacks these, and a fresh state has them right.
_ADDED = (
    ".free_steps",
    *(f".method.{x}" for x in ("key", "sample.key", "kinks", "detours")),
)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    def refuse() -> None:
        raise BlockingIOError(f"Another fit is using {folder} right now. {ELSEWHERE}")

    if folder.exists() and not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} is read-only. {ELSEWHERE}")
    with _files.removed_if_unused(folder, _LOCK), _files.locked(folder / _LOCK, refuse):
        _files.remove_drafts(folder / _FILE)
        yield


def write(folder: Path, saved: Saved) -> None:
    about = saved.about | {"format_version": FORMAT_VERSION}
    write_arrays(folder / _FILE, saved._replace(about=about))


def read(folder: Path) -> Saved | None:
    try:
        file = folder / _FILE
        saved = read_arrays(file, FORMAT_VERSION) if file.exists() else _read_format_1(folder)
    except ImportError as error:
        raise ImportError(
            f"{folder} is from sqnjax 0.2, and needs Orbax: pip install 'sqnjax[checkpoint]'."
        ) from error
    except Exception as error:  # zipfile, Orbax and TensorStore raise many kinds of error.
        raise ValueError(f"The fit in {folder} is damaged ({error!r}). {ELSEWHERE}") from error
    if saved and saved.about["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{folder} comes from a newer sqnjax. Upgrade to resume it.")
    return saved


def _read_format_1(folder: Path) -> Saved | None:
    """Returns a fit of format 1, which is the last of Orbax's numbered steps, or `None`."""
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


def saved_leaf(
    saved: dict[str, np.ndarray], version: int, name: str, fresh: Any
) -> np.ndarray | None:
    """Returns the array that a fit of this format saved for a leaf of today's state, if any."""
    moves = _MOVED.get(version, {}).items()
    for path in *(old + name.removeprefix(new) for new, old in moves if name.startswith(new)), name:
        if path in saved:
            return saved[path]
    return np.asarray(fresh) if version == 1 and name.startswith(_ADDED) else None
