"""The command's cache of compiled programs. It only saves time, so no fault in it stops a run."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turns on a cache of compiled programs, unless the user has one or nowhere is writable."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    theirs, folder = jax.config.jax_compilation_cache_dir, None  # type: ignore[attr-defined]
    if theirs is None and (folder := _writable_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    show = warnings.showwarning

    def replace_damaged(message: Any, *details: Any) -> None:
        # JAX warns, compiles, and then writes the entry only if there is none.
        if folder and (damaged := _UNREADABLE.match(str(message))):
            for entry in folder.glob(f"{damaged[1]}-*"):
                entry.unlink(missing_ok=True)
        else:
            show(message, *details)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE.pattern)
        warnings.showwarning = replace_damaged  # type: ignore[assignment]
        yield


def _writable_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sqnjax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # Python raises `RuntimeError` if there is no home directory.
        return None
    return folder if os.access(folder, os.W_OK) else None
