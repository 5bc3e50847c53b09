"""Keeps old pickles loading: a pickle names each class or function, and the module it was in."""

import importlib
import sys

_NEW_MODULES = {
    "sqnjax.curvature._kronecker.kadam": "sqnjax.transforms._kadam_rule",
    "sqnjax.transforms._scale_by": "sqnjax.transforms._aliases",
}
# Each entry is a module, a class's old name, and its new one.
_NEW_NAMES = [
    ("sqnjax.transforms._kadam_rule", "Settings", "KadamSettings"),
    ("sqnjax.transforms._kronecker", "_Moments", "_AdamMoments"),
    ("sqnjax.curvature._kronecker.model", "_Moments", "_PairMoments"),
]


def register_old_names() -> None:
    for old, new in _NEW_MODULES.items():
        sys.modules[old] = importlib.import_module(new)
    for name, old, new in _NEW_NAMES:
        module = importlib.import_module(name)
        setattr(module, old, getattr(module, new))
