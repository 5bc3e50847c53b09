"""Optimizers that differ only in numbers, and so can share a compiled program.

A factory is always called with plain values, so it may test them in Python, as optax's schedules
do. The numbers that then differ between its results are traced.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from sqnjax.core._types import PyTree
from sqnjax.runs._extras import update_with_extras
from sqnjax.runtime._closures import Place, differences, replaced, value_at


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The optimizers that equal `template` but for the numbers at `places` inside it."""

    template: Any
    places: tuple[Place, ...] = ()
    dtypes: tuple[np.dtype, ...] = ()

    @classmethod
    def around(cls, template: Any, others: Iterable[Any], *, integers: bool = True) -> "Family":
        """The one that holds as many of `others` as it can. Integers may be sizes of arrays."""
        values: dict[Place, list[Any]] = {}
        for other in others:
            for place, value in (differences(template, other) or {}).items():
                values.setdefault(place, [value_at(template, place)]).append(value)
        if not integers:
            values = {at: x for at, x in values.items() if any(type(v) is not int for v in x)}
        return cls(template, tuple(values), tuple(jnp.result_type(*x) for x in values.values()))

    def numbers_of(self, optimizer: Any) -> list[np.ndarray] | None:
        """`None` if it is not in the family."""
        found = differences(self.template, optimizer)
        if found is None or not found.keys() <= set(self.places):
            return None
        values = [found[x] if x in found else value_at(self.template, x) for x in self.places]
        if any(
            type(x) is float and d.kind == "i" for x, d in zip(values, self.dtypes, strict=True)
        ):
            return None
        return list(map(np.asarray, values, self.dtypes))

    def member(self, numbers: Sequence[Any]) -> optax.GradientTransformation:
        values = {
            place: _as_python_number(number) if _is_python(self.template, place) else number
            for place, number in zip(self.places, numbers, strict=True)
        }
        return replaced(self.template, values)

    def as_pytree(self, numbers: Sequence[Any]) -> optax.GradientTransformationExtraArgs:
        """A member whose leaves are its numbers, so that `run` compiles once for the family."""
        if not self.places:
            return self.template
        parts = (Partial(function, self, list(numbers)) for function in (_init, _update))
        return optax.GradientTransformationExtraArgs(*parts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family):
            return NotImplemented
        same_places = (self.places, self.dtypes) == (other.places, other.dtypes)
        return same_places and self.numbers_of(other.template) is not None

    def __hash__(self) -> int:
        return hash(self.places)


def sharing_programs(
    factory: Callable[..., Any], settings: Sequence[dict[str, Any]]
) -> list[optax.GradientTransformation]:
    """The optimizer at each setting, as pytrees that `run` compiles as few times as it can."""
    built = [factory(**each) for each in settings]
    families: list[Family] = []

    def shared(setting: dict[str, Any], optimizer: Any) -> optax.GradientTransformation:
        for family in families:
            if (numbers := family.numbers_of(optimizer)) is not None:
                return family.as_pytree(numbers)
        others = [*built, *_nearby(factory, setting)]
        families.append(Family.around(optimizer, others, integers=False))
        return shared(setting, optimizer)

    return list(map(shared, settings, built))


def _nearby(factory: Callable[..., Any], setting: dict[str, Any]) -> list[Any]:
    """It shows where the floats go, so that a later call with other values compiles nothing."""
    try:
        return [factory(**jax.tree.map(lambda x: 0.999 * x if type(x) is float else x, setting))]
    except Exception:  # the factory may take only the values of its grid
        return []


def _is_python(template: Any, place: Place) -> bool:
    return type(value_at(template, place)) in (int, float)


def _as_python_number(number: Any) -> jax.Array:
    """Weakly typed, so that it widens no half-precision state. A write keeps an array's type."""
    zero = 0.0 if jnp.issubdtype(number.dtype, jnp.floating) else 0
    return jnp.asarray(zero).at[()].set(number)


def _init(family: Family, numbers: Sequence[Any], params: PyTree) -> PyTree:
    return family.member(numbers).init(params)


def _update(family: Family, numbers: Sequence[Any], *arguments: Any, **extras: Any) -> Any:
    return update_with_extras(family.member(numbers), *arguments, **extras)
