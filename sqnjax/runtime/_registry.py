"""Python objects that compiled code reaches by an id."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

_objects: dict[int, Any] = {}
_ids = itertools.count()


@contextlib.contextmanager
def registered(item: Any) -> Iterator[np.ndarray]:
    """Yields its id. That is an array, so a new object needs no new compilation."""
    _objects[number := next(_ids)] = item
    try:
        yield np.asarray(number, np.int32)
    finally:
        del _objects[number]


def lookup(number: Any) -> Any:
    """`None` once its block has ended, which compiled code can outlive."""
    return _objects.get(int(number))
