"""The settings that a study may try. Each axis maps the interval from 0 to 1 onto its values."""

import dataclasses
import itertools
import json
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sqnjax.core import _checks

Setting = dict[str, Any]

_DIGITS = 6  # of a value, so that every processor computes the same one
_EDGE = 0.05  # of a range, at each end
_LISTED_SHARES = 0, 1 / 3, 2 / 3, 1  # all values of a short list, and a few of a long one


@dataclasses.dataclass(frozen=True)
class Range:
    """The floats from `low` to `high`, to be searched evenly. For integers, use a `range`."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not (_is_real(self.low) and _is_real(self.high) and self.low < self.high):
            raise ValueError(f"{self} needs two finite numbers, with the lower one first.")

    def _at(self, share: float) -> float:
        return self.low + share * (self.high - self.low)

    def _share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)


@dataclasses.dataclass(frozen=True)
class LogRange(Range):
    """The floats from `low` to `high`, to be searched evenly in their logarithm."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise ValueError(f"{self} must start above 0. To try 0, use a list or a Range.")

    def _at(self, share: float) -> float:
        return self.low * (self.high / self.low) ** share

    def _share(self, value: float) -> float:
        return math.log(value / self.low) / math.log(self.high / self.low)


class Space(NamedTuple):
    axes: dict[str, Range | list[Any]]

    @classmethod
    def checked(cls, owner: str, given: Mapping[str, Any]) -> "Space":
        return cls({name: _checked_axis(owner, name, axis) for name, axis in given.items()})

    @property
    def size(self) -> float:
        return math.prod(len(x) if isinstance(x, list) else math.inf for x in self.axes.values())

    @property
    def free(self) -> list[str]:
        """The names that have more than one value."""
        return [name for name, x in self.axes.items() if isinstance(x, Range) or len(x) > 1]

    def grid(self) -> list[Setting]:
        """Every setting of a space that has only lists."""
        lists: Any = self.axes.values()
        return [dict(zip(self.axes, each, strict=True)) for each in itertools.product(*lists)]

    def at(self, point: Any) -> Setting:
        """`point` has a share from 0 to 1 for each free name."""
        shares = dict(zip(self.free, map(float, point), strict=True))
        return {name: _value(axis, shares.get(name, 0)) for name, axis in self.axes.items()}

    def point(self, setting: Setting) -> np.ndarray:
        return np.array([_share(self.axes[name], setting[name]) for name in self.free])

    def variations(self, setting: Setting) -> list[Setting]:
        """Returns the setting with one name at a time at its ends, and at some listed values."""
        found = {}
        for name in self.free:
            axis = self.axes[name]
            for share in (0, 1) if isinstance(axis, Range) else _LISTED_SHARES:
                varied = setting | {name: _value(axis, share)}
                found[self.text(varied)] = varied
        return list(found.values())

    def at_an_edge(self, setting: Setting) -> list[str]:
        """The names whose best value may lie outside. Zero is a natural end, as is one of two."""

        def is_at_an_edge(axis: Range | list[Any], value: Any) -> bool:
            if isinstance(axis, Range):
                share = axis._share(value)
                return bool((share <= _EDGE and axis.low) or (share >= 1 - _EDGE and axis.high))
            is_ordered = len(axis) > 2 and all(map(_is_real, axis))
            return is_ordered and value != 0 and value in (min(axis), max(axis))

        return [name for name in self.free if is_at_an_edge(self.axes[name], setting[name])]

    def labels(self, setting: Setting) -> Setting:
        """The setting as JSON can hold it."""
        return {name: _label_in(self.axes[name], value) for name, value in setting.items()}

    def from_labels(self, labels: Setting) -> Setting:
        """A label that is not in this space stands for itself."""

        def value(name: str, label: Any) -> Any:
            axis = self.axes.get(name)
            known = {_label_in(axis, x): x for x in axis} if isinstance(axis, list) else {}
            return known.get(label, label) if isinstance(label, str) else label

        return {name: value(name, label) for name, label in labels.items()}

    def text(self, setting: Setting) -> str:
        """Equal only for equal settings."""
        return json.dumps(self.labels(setting), sort_keys=True)

    def described(self) -> dict[str, Any]:
        def described(axis: Range | list[Any]) -> Any:
            if isinstance(axis, list):
                return [_label_in(axis, value) for value in axis]
            return {"low": float(axis.low), "high": float(axis.high), "log": type(axis) is LogRange}

        return {name: described(axis) for name, axis in self.axes.items()}


def _checked_axis(owner: str, name: Any, axis: Any) -> Range | list[Any]:
    if isinstance(axis, Range):
        return axis
    values = _checks.readable(name, axis).tolist() if hasattr(axis, "tolist") else axis
    if not isinstance(values, list | tuple | range) or not values:
        raise ValueError(
            f"In {owner}, give {name} a list of values to try, not {values!r}. A study also takes "
            "sqnjax.Range(low, high) and sqnjax.LogRange(low, high)."
        )
    values = [x.item() if isinstance(x, np.generic) else x for x in values]
    if any(isinstance(value, float) and math.isnan(value) for value in values):
        raise ValueError(f"In {owner}, {name} has NaN among its values. Remove it.")
    any_float = any(isinstance(value, float) for value in values)
    return [float(value) if any_float and type(value) is int else value for value in values]


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _value(axis: Range | list[Any], share: float) -> Any:
    if isinstance(axis, list):
        return axis[min(int(share * len(axis)), len(axis) - 1)]
    value = axis._at(share)
    scale = min(abs(value), axis.high - axis.low) or 1
    rounded = round(value, _DIGITS - 1 - math.floor(math.log10(scale)))
    return float(min(max(rounded, axis.low), axis.high))


def _share(axis: Range | list[Any], value: Any) -> float:
    if isinstance(axis, Range):
        return axis._share(value)
    return (_index(axis, value) + 0.5) / len(axis)


def _index(values: list[Any], value: Any) -> int:
    """Not by `==`, which arrays answer with an array."""
    return next(index for index, each in enumerate(values) if each is value)


def _label_in(axis: Any, value: Any) -> Any:
    """Two values of a list that would read the same, such as lambdas, are numbered."""
    if value is None or isinstance(value, bool | str) or _is_real(value):
        return value
    names = list(map(name_of, axis))
    index = _index(axis, value)
    return names[index] + (f" #{index + 1}" if names.count(names[index]) > 1 else "")


def name_of(value: Any) -> str:
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))
