"""Local folders, whose files are replaced in one step and which processes take turns to use."""

import contextlib
import json
import os
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import filelock
import numpy as np

# `Path` folds the two slashes of a URL into one. A single letter is a drive on Windows.
_URL = re.compile(r"[A-Za-z][\w+.:-]+:[/\\]")
# A lock this old is abandoned. The clocks of a cluster differ by far less.
_ABANDONED_SECONDS = 120.0
_POLL_SECONDS = 0.05


def local_path(name: str, path: Any) -> Path:
    """Returns the argument `name` as a local path to write to. It refuses a URL."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"{name} must be the path of a folder, got {path!r}.")
    if _URL.match(os.fspath(path)):
        raise ValueError(
            f"{name} is {os.fspath(path)}, a URL, and only local folders can be used. Mount the "
            "storage, or pass a local folder and copy it afterwards."
        )
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """Yields a file to write, which takes the place of `target` only once it is complete."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(target: Path) -> None:
    """Removes the drafts of `target` that a killed process left. No other may be writing it."""
    for draft in target.parent.glob(f".{target.name}.*.tmp"):
        draft.unlink(missing_ok=True)


def write_text(target: Path, text: str) -> None:
    with replacing(target) as file:
        file.write(text.encode("utf-8"))


def write_json(target: Path, content: Any, indent: int | None = None) -> None:
    write_text(target, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def try_lock(file: Path) -> filelock.BaseFileLock | None:
    """Returns the lock, or `None` if another holds it. It is released if the process dies."""
    file.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(file)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        return None
    return lock


@contextlib.contextmanager
def locked(file: Path, if_taken: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Holds the lock. If another has it, this calls `if_taken`, which may raise, and then waits."""
    if (lock := try_lock(file)) is None:
        if_taken()
        lock = filelock.FileLock(file)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def try_to_hold(file: Path) -> Callable[[], None] | None:
    """Takes a lock, and returns the function that releases it, or `None` if another holds it.

    A network's file server may keep the lock of a machine that died, so an old file is removed.
    """
    with contextlib.suppress(FileNotFoundError):
        if time.time() - file.stat().st_mtime > _ABANDONED_SECONDS:
            file.unlink()
    if (lock := try_lock(file)) is None:
        return None
    released = threading.Event()

    def keep_fresh() -> None:
        while not released.is_set():
            with contextlib.suppress(OSError):
                os.utime(file)
            released.wait(_ABANDONED_SECONDS / 8)

    def let_go() -> None:
        released.set()
        # Unlinking after the release could remove another process's lock.
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()

    threading.Thread(target=keep_fresh, daemon=True).start()
    return let_go


@contextlib.contextmanager
def holding(file: Path) -> Iterator[None]:
    """Waits for `try_to_hold`, and lets go after the block."""
    while (let_go := try_to_hold(file)) is None:
        time.sleep(_POLL_SECONDS)
    try:
        yield
    finally:
        let_go()


@contextlib.contextmanager
def removed_if_unused(folder: Path, *own_files: str) -> Iterator[None]:
    """Removes the folder again if the block makes it, and fails with only `own_files` in it."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            if made and {each.name for each in folder.iterdir()} <= set(own_files):
                for name in own_files:
                    (folder / name).unlink(missing_ok=True)
                for each in made:
                    each.rmdir()
        raise


class Saved(NamedTuple):
    """Named arrays and a JSON description, for one `.npz` file that holds no pickle."""

    about: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_arrays(path: Path, saved: Saved) -> None:
    about = saved.about | {"names": list(saved.arrays)}
    with replacing(path) as file:
        np.savez(file, *saved.arrays.values(), about=json.dumps(about))


def read_arrays(path: Path, newest_format: int) -> Saved:
    """Returns a file's contents. If its format is newer, only the description is read."""
    with path.open("rb") as opened, np.load(opened) as file:
        about = json.loads(str(file["about"]))
        names = about["names"] if about["format_version"] <= newest_format else []
        return Saved(about, {name: file[f"arr_{index}"] for index, name in enumerate(names)})
