"""The optimizers that a user enters: each a factory with a space of settings."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import optax

from sqnjax.studies._slips import numbers_as_strings
from sqnjax.studies._spaces import Setting, Space


class FactoryError(ValueError):
    """A factory raised an error at some setting."""


class Optimizer(NamedTuple):
    name: str
    factory: Callable[..., optax.GradientTransformation]
    space: Space
    takes_steps: bool

    def __str__(self) -> str:
        return f"optimizers[{self.name!r}]"

    @property
    def defaults(self) -> dict[str, Any]:
        return {
            name: x.default
            for name, x in _parameters(self.factory).items()
            if x.default is not x.empty
        }

    def build(self, setting: Setting, length: int) -> optax.GradientTransformation:
        arguments = setting | ({"steps": length} if self.takes_steps else {})
        try:
            built = self.factory(**arguments)
        except Exception as error:
            advice = numbers_as_strings(self.space) or "It must take each name of its space."
            raise FactoryError(
                f"The factory of {self} failed at {arguments}: {error!r}. {advice}"
            ) from error
        if not _is_transformation(built):
            raise TypeError(f"The factory of {self} gave {built!r}. Return a transformation.")
        return built


def read_optimizers(given: Any) -> list[Optimizer]:
    if not isinstance(given, Mapping) or not given:
        raise ValueError("optimizers is empty, or no dict. Pass, say, {'sgd': optax.sgd(0.1)}.")
    return [_read(name, entry) for name, entry in given.items()]


def _read(name: str, entry: Any) -> Optimizer:
    if _is_transformation(entry):
        return Optimizer(name, lambda: entry, Space({}), False)
    is_pair = isinstance(entry, tuple) and len(entry) == 2
    if not (is_pair and callable(entry[0]) and isinstance(entry[1], Mapping)):
        raise TypeError(
            f"optimizers[{name!r}] must be a transformation, or a factory with its grid such as "
            "(optax.sgd, {'learning_rate': [0.01, 0.1]})."
        )
    factory, space = entry[0], Space.checked(f"optimizers[{name!r}]", entry[1])
    return Optimizer(name, factory, space, "steps" in _parameters(factory))


def _parameters(factory: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(factory).parameters
    except ValueError:  # Some built-in functions have no signature.
        return {}


def _is_transformation(entry: Any) -> bool:
    return hasattr(entry, "init") and hasattr(entry, "update")
