"""The settings that a study may try. Each axis maps the interval from 0 to 1 onto its values."""

import ast
import contextlib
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

# Values are rounded to this many digits, so that every processor computes the same ones.
_DIGITS = 6
# These places give all values of a short list, and a few of a long one.
_LISTED_SHARES = 0, 1 / 3, 2 / 3, 1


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
        """The names that have more than one value, sorted so that their order changes nothing."""
        return sorted(name for name, x in self.axes.items() if isinstance(x, Range) or len(x) > 1)

    @property
    def is_unordered(self) -> np.ndarray:
        """For each free name, whether its values are choices that have no order."""
        return np.array([not _is_ordered(self.axes[name]) for name in self.free])

    def in_order(self) -> "Space":
        """Returns the same space, with its lists of numbers in ascending order."""
        axes = {
            name: sorted(x) if isinstance(x, list) and _is_ordered(x) else x
            for name, x in self.axes.items()
        }
        return Space(axes)

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """Returns the points, with each coordinate that picks from a list centred on its choice.

        A list of n values divides the interval from 0 to 1 into n equal parts.
        """
        counts = np.array(
            [len(x) if isinstance(x := self.axes[name], list) else 0 for name in self.free]
        )
        cells = np.minimum(np.floor(points * counts), counts - 1)
        return np.where(counts > 0, (cells + 0.5) / np.maximum(counts, 1), points)

    def with_defaults(self, defaults: Mapping[str, Any]) -> Setting | None:
        """Returns the setting at the optimizer's own defaults, or `None` if the space holds none.

        A name whose default is outside the space takes the middle of its axis.
        """
        found: Setting = {}
        for name in defaults.keys() & self.free:
            axis, value = self.axes[name], defaults[name]
            if isinstance(axis, list):
                same = (
                    x
                    for x in axis
                    if x is value
                    or (isinstance(x, int | float | str | tuple) and (x == value) is True)
                )
                found.update((name, x) for x in itertools.islice(same, 1))
            elif _is_real(value) and axis.low <= value <= axis.high:
                found[name] = float(value)
        return self.at([0.5] * len(self.free)) | found if found else None

    def nearest_to(self, defaults: Mapping[str, Any]) -> Setting:
        """Returns the setting at the defaults, with the nearest number for one that is outside."""
        found = self.with_defaults(defaults) or self.at([0.5] * len(self.free))
        for name in defaults.keys() & self.free:
            axis, value = self.axes[name], defaults[name]
            if _is_real(value) and isinstance(axis, Range):
                found[name] = float(min(max(value, axis.low), axis.high))
            elif _is_real(value) and isinstance(axis, list) and _is_ordered(axis):
                found[name] = axis[int(np.argmin(np.abs(np.subtract(axis, value))))]
        return found

    def holds(self, setting: Setting) -> bool:
        def is_in(axis: Range | list[Any], value: Any) -> bool:
            if isinstance(axis, Range):
                return _is_real(value) and axis.low <= value <= axis.high
            return any(
                x is value or (isinstance(x, int | float | str) and x == value) for x in axis
            )

        names = setting.keys()
        return names == self.axes.keys() and all(is_in(self.axes[x], setting[x]) for x in names)

    def grid(self) -> list[Setting]:
        """Returns every setting of a space that has only lists."""
        lists: Any = self.axes.values()
        return [dict(zip(self.axes, each, strict=True)) for each in itertools.product(*lists)]

    def at(self, point: Any) -> Setting:
        """Returns the setting at a point, which has a share from 0 to 1 for each free name."""
        shares = dict(zip(self.free, map(float, point), strict=True))
        return {name: _value(axis, shares.get(name, 0)) for name, axis in self.axes.items()}

    def point(self, setting: Setting) -> np.ndarray:
        return np.array([_share(self.axes[name], setting[name]) for name in self.free])

    def variations(self, setting: Setting) -> list[Setting]:
        """Returns copies of the setting, each with one name set to an end or a listed value."""
        found = {}
        for name in self.free:
            axis = self.axes[name]
            for share in (0, 1) if isinstance(axis, Range) else _LISTED_SHARES:
                varied = setting | {name: _value(axis, share)}
                found[self.text(varied)] = varied
        return list(found.values())

    def can_widen(self, name: str, at_the_top: bool) -> bool:
        """Returns whether it makes sense to widen the axis at this end.

        It does not if the end is zero, or if the axis is a list of only two values.
        """
        axis = self.axes[name]
        if isinstance(axis, Range):
            return bool(axis.high if at_the_top else axis.low)
        return len(axis) > 2 and _is_ordered(axis) and bool(axis[-1 if at_the_top else 0])

    def labels(self, setting: Setting) -> Setting:
        """Returns the setting as JSON can hold it."""
        return {name: _label_in(self.axes[name], value) for name, value in setting.items()}

    def from_labels(self, labels: Setting) -> Setting:
        """Returns the setting that was saved as these JSON labels.

        A label that names no value of the space is kept as it is.
        """

        def value(name: str, label: Any) -> Any:
            axis = self.axes.get(name)
            known = {_label_in(axis, x): x for x in axis} if isinstance(axis, list) else {}
            return known.get(label, label) if isinstance(label, str) else label

        return {name: value(name, label) for name, label in labels.items()}

    def text(self, setting: Setting) -> str:
        """Returns a text that is equal only for equal settings."""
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


def _is_ordered(axis: Range | list[Any]) -> bool:
    return isinstance(axis, Range) or all(map(_is_real, axis))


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
    """Returns a value's place in a list. It compares only numbers and text by `==`, not arrays."""
    if _is_real(value) or isinstance(value, str):
        return values.index(value)
    return next(index for index, each in enumerate(values) if each is value)


def _label_in(axis: Any, value: Any) -> Any:
    """Returns a value's label. Values that would read the same, like lambdas, are numbered."""
    if value is None or isinstance(value, bool | str) or _is_real(value):
        return value
    names = list(map(name_of, axis))
    index = _index(axis, value)
    return names[index] + (f" #{index + 1}" if names.count(names[index]) > 1 else "")


def label_of(value: Any) -> Any:
    """Returns a value as JSON can hold it."""
    return value if isinstance(value, int | float | str | None) else name_of(value)


def name_of(value: Any) -> str:
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))


def value_of(label: Any) -> Any:
    """Returns the tuple, list or dict that a label spells, and otherwise the label."""
    if isinstance(label, str) and label[:1] in tuple("([{"):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            return ast.literal_eval(label)
    return label


def in_any_order(described: dict[str, Any]) -> dict[str, Any]:
    """Returns a space's description in a form that is equal whatever the order of its lists."""
    return {
        name: sorted(map(repr, x)) if isinstance(x, list) else x for name, x in described.items()
    }
