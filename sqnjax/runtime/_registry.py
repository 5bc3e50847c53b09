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
    """Yields an id for the item. It is an array, so a new item needs no new compilation."""
    _objects[number := next(_ids)] = item
    try:
        yield np.asarray(number, np.int32)
    finally:
        del _objects[number]


def lookup(number: Any) -> Any:
    """Returns the item with this id, or `None` if its block has ended before the compiled code."""
    return _objects.get(int(number))
