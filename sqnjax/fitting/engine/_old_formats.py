"""Finds each leaf of today's state in a fit that an earlier release saved."""

from typing import Any

import numpy as np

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


def leaf(saved: dict[str, np.ndarray], version: int, name: str, fresh: Any) -> np.ndarray | None:
    moves = _MOVED.get(version, {}).items()
    for path in *(old + name.removeprefix(new) for new, old in moves if name.startswith(new)), name:
        if path in saved:
            return saved[path]
    return np.asarray(fresh) if version == 1 and name.startswith(_ADDED) else None
