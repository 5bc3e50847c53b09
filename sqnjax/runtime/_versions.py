"""What a user's function computes right now, so that a compiled program is never a stale one.

A function can read globals, attributes and arrays that change between calls. Only tracing it again
shows that, which takes about a hundredth of the time of compiling it.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from sqnjax.runtime import _programs
from sqnjax.runtime._constants import Constant

# JAX keeps the traces of jitted functions, its own among them, so each is read only once.
_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Version:
    digest: bytes
    opaque: tuple[Constant, ...]  # callbacks and tracers, which can only be compared by identity

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Version | None":
        """Of `function(*arguments)`, whatever the numbers in its arguments."""
        if _programs.is_jit_disabled():
            return None
        words: list[Any] = []
        opaque: list[Any] = []
        _describe(_programs.trace_afresh(function, *arguments), words, opaque)
        return cls(hashlib.sha256(repr(words).encode()).digest(), tuple(map(Constant.of, opaque)))


def marked(function: Any, version: Version | None) -> Any:
    """The function, as a pytree that shares programs only with others of this version."""
    return None if function is None else Partial(_call, version, function)


def call_as_it_is(function: Callable[..., Any], *arguments: Any) -> Any:
    """`_programs.call`, for arguments that hold a user's functions."""
    return _programs.call(_call, Version.of(function, *arguments), function, *arguments)


def map_as_it_is(function: Callable[[Any], Any], stacked: Any) -> Any:
    """`lax.map` of a user's function. Outside `jit`, JAX would keep its program for ever."""
    return _programs.with_numbers_traced(
        lambda prepare: call_as_it_is(_mapped, prepare(function), stacked)
    )


def _mapped(function: Callable[[Any], Any], stacked: Any) -> Any:
    return jax.lax.map(lambda each: function(each), stacked)


def _call(_: Version | None, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
    return function(*arguments, **named)


def _describe(item: Any, words: list[Any], opaque: list[Any]) -> None:
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):  # newer versions of JAX have one class
        jaxpr: Any = getattr(item, "jaxpr", item)
        if jaxpr not in _described:
            _described[jaxpr] = _describe_equations(jaxpr)
        words.append(_described[jaxpr][0])
        opaque += _described[jaxpr][1]
        _describe(list(getattr(item, "consts", ())), words, opaque)
    elif isinstance(item, tuple | list):
        words.append(len(item))
        for each in item:
            _describe(each, words, opaque)
    elif isinstance(item, jax.core.Tracer) or (
        isinstance(item, jax.Array) and not item.is_fully_addressable
    ):
        opaque.append(item)
    elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            _describe(jax.random.key_data(item), words, opaque)
    elif hasattr(item, "__array__"):
        array = np.ascontiguousarray(item)
        words += [array.dtype, array.shape, hashlib.sha256(array.view(np.uint8).data).digest()]
    elif " at 0x" not in (text := repr(item)):  # the others are rules for derivatives, made anew
        words.append(text)


def _describe_equations(jaxpr: core.Jaxpr) -> tuple[bytes, list[Any]]:
    words: list[Any] = []
    opaque: list[Any] = []
    numbers = {name: number for number, name in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(inputs: Any) -> list[Any]:
        return [
            each.val if isinstance(each, core.Literal) else str(numbers[each]) for each in inputs
        ]

    for step in jaxpr.eqns:
        _describe((step.primitive.name, read(step.invars), [*step.params.values()]), words, opaque)
        if "callback" in step.params:
            opaque.append(step.params["callback"])
        numbers |= {name: number for number, name in enumerate(step.outvars, len(numbers))}
    _describe(read(jaxpr.outvars), words, opaque)
    return hashlib.sha256(repr(words).encode()).digest(), opaque
