"""What a user's function computes right now, so that a compiled program is never a stale one.

A function can read globals, attributes and arrays that change between calls. Only tracing it again
shows that, which takes about a hundredth of the time of compiling it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._closures import are_interchangeable
from sqnjax.runtime._constants import Constant


@dataclasses.dataclass(frozen=True)
class Version:
    digest: bytes
    opaque: tuple[Constant, ...]  # callbacks and tracers, which have no digest

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Version | None":
        """Of `function(*arguments)`, whatever the numbers in its arguments."""
        if _programs.is_jit_disabled():
            return None
        return cls.described(
            _unstable.describe_with_derivatives(_programs.trace_afresh(function, *arguments))
        )

    @classmethod
    def described(cls, description: _unstable.Description) -> "Version":
        opaque = (
            Constant(each, _Callback(each)) if callable(each) else Constant.of(each)
            for each in description.opaque
        )
        return cls(description.digest, tuple(opaque))


@dataclasses.dataclass(frozen=True, eq=False)
class _Callback:
    """JAX wraps a callback anew in each trace, and a user's lambda is new too."""

    function: Callable[..., Any]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and are_interchangeable(self.function, other.function)

    def __hash__(self) -> int:
        return 0


def marked(function: Any, version: Version | None) -> Any:
    """The function, as a pytree that shares programs only with others of this version."""
    return None if function is None else Partial(_call, version, function)


def call_up_to_date(function: Callable[..., Any], *arguments: Any) -> Any:
    """`_programs.call`, for arguments that hold a user's functions."""
    return _programs.call(_call, Version.of(function, *arguments), function, *arguments)


def map_up_to_date(function: Callable[[Any], Any], stacked: Any) -> Any:
    """`lax.map` of a user's function. Outside `jit`, JAX would keep its program for ever."""
    return _programs.with_numbers_traced(
        lambda prepare: call_up_to_date(_mapped, prepare(function), stacked)
    )


def _mapped(function: Callable[[Any], Any], stacked: Any) -> Any:
    return jax.lax.map(lambda each: function(each), stacked)


def _call(_: Version | None, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
    return function(*arguments, **named)
