"""Where a fit that release 0.2.0 saved has each leaf of today's state."""

from typing import Any

import numpy as np

# Today's path starts with the first, and the old one with the second. The first match counts.
_MOVED = {
    ".attempt.": ".run.",
    ".method.hessians.": ".method.",
    ".method.next_size": ".method.sizing.size",
    ".method.lasting.rounds": ".method.sizing.trend.rounds",
    ".method.lasting.disagreement": ".method.sizing.disagreement",
    ".method.lasting.": ".method.",
    ".method.vanishing.fallback.": ".method.fallback.",
    ".method.vanishing.": ".method.sizing.",
}
# A fresh state has these right.
_ADDED = (
    ".free_steps",
    *(f".method.{x}" for x in ("key", "sample.key", "blocked", "kinks", "detours")),
)


def leaf(saved: dict[str, np.ndarray], name: str, fresh: Any) -> np.ndarray | None:
    for new, old in _MOVED.items():
        if name.startswith(new):
            return saved.get(old + name.removeprefix(new))
    return saved.get(name, np.asarray(fresh) if name.startswith(_ADDED) else None)
