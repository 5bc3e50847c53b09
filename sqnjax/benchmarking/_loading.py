"""Finds the object that a command line names as `file.py:name` or `module:name`."""

import difflib
import importlib
import importlib.util
import operator
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

_loaded: dict[Path, ModuleType] = {}


def load(address: str) -> Any:
    """Returns the object at `file.py:name` or `module:name`, or raises a `LookupError`."""
    source, _, name = address.rpartition(":")
    if not (source and name):
        raise LookupError(
            f"{address!r} names no object. Write file.py:name or module:name, such as optax:lion."
        )
    module = _from_file(Path(source).absolute()) if source.endswith(".py") else _imported(source)
    try:
        return operator.attrgetter(name)(module)
    except AttributeError:
        known = [each for each in vars(module) if not each.startswith("_")]
        close = difflib.get_close_matches(name, known, n=1)
        advice = f"Did you mean {close[0]}?" if close else "Check its spelling."
        raise LookupError(f"{source} has no {name!r}. {advice}") from None


def is_from_a_loaded_file(filename: str) -> bool:
    return Path(filename) in _loaded


def _imported(name: str) -> ModuleType:
    _search(Path.cwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # The module exists, but itself imports one that does not.
        raise LookupError(
            f"No module is named {name!r}. Install it, or name a file that ends in .py."
        ) from None


def _from_file(file: Path) -> ModuleType:
    if file in _loaded:
        return _loaded[file]
    if not file.is_file():
        raise LookupError(f"There is no file {file}. Check its path.")
    _search(file.parent)
    # The file may share its name with a library, so the module gets another.
    spec = importlib.util.spec_from_file_location(f"{file.stem.replace('.', '_')}_as_loaded", file)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    _loaded[file] = module
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # No worker could import the module by that name.
    return module


def _search(folder: Path) -> None:
    """Lets Python import from this folder, as it does from a script's own."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
