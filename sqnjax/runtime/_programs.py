"""`jit` for functions whose arguments mix arrays with functions and settings.

Arrays and floats among the leaves are traced, and every other leaf is compiled in. Only the
programs used last are kept, so a loop that makes a new loss each time does not fill the memory.
"""

import functools
import re
import threading
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from sqnjax.runtime import _unstable
from sqnjax.runtime._compiling import quick_options
from sqnjax.runtime._constants import Constant, compiled_in

T = TypeVar("T")
_KEPT_PROGRAMS = 64
_NUMPY, _NUMBERS = (np.ndarray, np.generic), (float, jax.ShapeDtypeStruct, jax.Array)


def with_numbers_traced(build: Callable[[Callable[[Any], Any]], T]) -> T:
    """`build(prepare)`, where `prepare` readies a user's function, or `None`, for `call`.

    The numbers of a function that is a pytree, or a method of one, are traced. If `build` then
    needs the value of one, as of a mask or the order of a norm, they are compiled in.
    """
    try:
        return build(_as_pytree)
    except (TypeError, ValueError, IndexError) as error:
        # JAX raises these plain kinds too, but its message then shows the traced number.
        if not re.search("[Tt]race[dr]|concrete", str(error)):
            raise
    return build(lambda function: None if function is None else compiled_in(function))


def _as_pytree(function: Any) -> Any:
    if isinstance(function, types.MethodType) and not jax.tree_util.all_leaves([function.__self__]):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    is_leaf = function is not None and jax.tree_util.all_leaves([function])
    return compiled_in(function) if is_leaf else function


def call(function: Callable[..., Any], *arguments: Any, quick: bool = False) -> Any:
    """`function(*arguments)`, compiled. `quick` asks for `quick_options`, unless it is nested."""
    program, numbers = _program_and_numbers(function, arguments)
    return (program.quick if quick and not _unstable.is_tracing() else program.jitted)(numbers)


class Compiled(NamedTuple):
    """A program that any thread can call, with the JAX settings of the one that compiled it."""

    executable: Callable[[list[Any]], Any]
    x64: bool
    working_bytes: int

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.x64):
            return self.executable(list(filter(_is_number, jax.tree.leaves(arguments))))


def compile_now(function: Callable[..., Any], *arguments: Any, quick: bool = False) -> Compiled:
    """`function`, for arguments like these."""
    return lower_now(function, *arguments, quick=quick)()


def lower_now(
    function: Callable[..., Any], *arguments: Any, quick: bool = False
) -> Callable[[], Compiled]:
    """The part of `compile_now` that runs Python. Any thread can call the result to finish."""
    program, numbers = _program_and_numbers(function, arguments)
    if is_jit_disabled():
        return lambda: Compiled(program.jitted, jax.enable_x64.value, 0)
    traced = program.jitted.trace(numbers)
    kind = traced.jaxpr, jax.default_device.value, *(getattr(x, "sharding", None) for x in numbers)
    if kind not in program.compiled:
        program.compiled[kind] = _Compilation(traced.lower(), quick_options() if quick else None)
    return program.compiled[kind]


class _Compilation:
    """Calling it gives the program. Only the first thread to do so compiles."""

    def __init__(self, lowered: jax.stages.Lowered, options: dict[str, Any] | None) -> None:
        self._compile: Any = functools.partial(lowered.compile, options)
        self._x64, self._lock = jax.enable_x64.value, threading.Lock()

    def __call__(self) -> Compiled:
        with self._lock:
            if self._compile:
                executable = self._compile()
                self._found = Compiled(executable, self._x64, _unstable.working_bytes(executable))
                self._compile = None
        return self._found


def trace(function: Callable[..., Any], *arguments: Any) -> jax.stages.Traced:
    """What `call` would compile. Shapes may stand in for arrays."""
    program, numbers = _program_and_numbers(function, arguments)
    with jax.disable_jit(False):
        return program.jitted.trace(numbers)


def trace_afresh(function: Callable[..., Any], *arguments: Any) -> _unstable.Trace:
    """Like `trace`, but it always calls the function."""
    structure, constants, numbers = _split(arguments)
    return _unstable.trace(_of_numbers(function, structure, constants), numbers)[0]


def is_jit_disabled() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def analyse(function: Callable[..., T], *arguments: Any) -> T:
    """What `function` finds out from the shapes and functions in its arguments. It is kept."""
    program, numbers = _program_and_numbers(function, arguments)
    if not program.findings:
        with jax.disable_jit(False):
            jax.eval_shape(lambda numbers: program.findings.append(program.plain(numbers)), numbers)
    return program.findings[0]


def static_part(tree: Any) -> tuple[Any, tuple[Constant | None, ...]]:
    """What is compiled in. Two arguments with equal ones can use one program."""
    return _split(tree)[:2]


def _split(tree: Any) -> tuple[Any, tuple[Constant | None, ...], list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    constants = tuple(None if _is_number(leaf) else Constant.of(leaf) for leaf in leaves)
    return structure, constants, [x for x, c in zip(leaves, constants, strict=True) if c is None]


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, _NUMBERS)


class _Program(NamedTuple):
    plain: Callable[[list[Any]], Any]
    jitted: Any
    quick: Any
    compiled: dict[Any, _Compilation]
    findings: list[Any]


def _program_and_numbers(function: Callable[..., Any], arguments: Any) -> tuple[_Program, list]:
    structure, constants, numbers = _split(arguments)
    # With the types in the key, the limit holds for data of ever new sizes too.
    types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", None)) for x in numbers)
    return _program(function, structure, constants, (types, jax.enable_x64.value)), numbers


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(
    function: Callable[..., Any], structure: Any, constants: tuple[Constant | None, ...], _: Any
) -> _Program:
    program = _of_numbers(function, structure, constants)
    quick = jax.jit(program, compiler_options=quick_options())
    return _Program(program, jax.jit(program), quick, {}, [])


def _of_numbers(
    function: Callable[..., Any], structure: Any, constants: tuple[Constant | None, ...]
) -> Callable[[list[Any]], Any]:
    def program(numbers: list[Any]) -> Any:
        traced = iter(numbers)
        leaves = [next(traced) if constant is None else constant.value for constant in constants]
        return function(*jax.tree.unflatten(structure, leaves))

    program.__name__ = function.__name__
    return program
