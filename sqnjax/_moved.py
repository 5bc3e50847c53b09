"""Keeps old pickles loading: a pickle names the module in which each class or function was."""

import importlib
import sys

_NEW_MODULES = {
    "sqnjax.curvature._kronecker.kadam": "sqnjax.transforms._kadam_rule",
}


def register_old_names() -> None:
    for old, new in _NEW_MODULES.items():
        sys.modules[old] = importlib.import_module(new)
