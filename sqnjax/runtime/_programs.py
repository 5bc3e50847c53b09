"""`jit` for functions whose arguments mix arrays with functions and settings.

Arrays and floats among the leaves are traced, and every other leaf is compiled in. Only the
programs used last are kept, so a loop that makes a new loss each time does not fill the memory.
As in `jit`, a function is compared as an object. So a user's must come with its `Identity`.
"""

import dataclasses
import functools
import re
import types
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np

from sqnjax.core._sealing import Sealed
from sqnjax.runtime import _unstable
from sqnjax.runtime._devices import count_cores, platform

T = TypeVar("T")
_KEPT_PROGRAMS = 64
_TYPE = "shape", "dtype", "weak_type"
_NUMPY, _NUMBERS = (np.ndarray, np.generic), (float, jax.ShapeDtypeStruct, jax.Array)

LIGHT = 1e6  # A program with fewer operations takes no longer than the Python that calls it.


def with_numbers_traced(build: Callable[[Callable[[Any], Any]], T]) -> T:
    """Returns `build(prepare)`, with the numbers in a user's functions traced if that is possible.

    `build` passes each user's function, or `None`, through `prepare`. At first, that traces the
    numbers of a function that is a pytree. If `build` then needs the value of one, such as a mask
    or the order of a norm, it is called again with them compiled in.
    """
    try:
        return build(_as_pytree)
    except (TypeError, ValueError, IndexError) as error:
        # JAX raises these plain kinds too, but its message then shows the traced number.
        if not re.search("[Tt]race[dr]|concrete", str(error)):
            raise
    return build(lambda function: None if function is None else _compiled_in(function))


def _as_pytree(function: Any) -> Any:
    if isinstance(function, types.MethodType) and not jax.tree_util.all_leaves([function.__self__]):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    is_leaf = function is not None and jax.tree_util.all_leaves([function])
    return _compiled_in(function) if is_leaf else function


def _compiled_in(function: Any) -> Sealed:
    """Returns the function as one leaf, which is equal to another that holds the same parts."""
    leaves, structure = jax.tree.flatten(function)
    return Sealed(function, (structure, *map(_Static.of, leaves)))


def call(function: Callable[..., Any], *arguments: Any, quick: bool = False) -> Any:
    """Returns `function(*arguments)`, compiled. With `quick`, it compiles with `quick_options`."""
    program, numbers = _program_and_numbers(function, arguments)
    return (program.quick if quick and not _unstable.is_tracing() else program.jitted)(numbers)


class Compiled(NamedTuple):
    """A program that any thread can call, with the JAX settings of the one that compiled it."""

    executable: Callable[[list[Any]], Any]
    x64: bool
    working_bytes: int

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.x64):
            return self.executable(list(filter(is_number, jax.tree.leaves(arguments))))


def compile_now(function: Callable[..., Any], *arguments: Any, quick: bool = False) -> Compiled:
    """Returns `function`, compiled for arguments like these."""
    program, numbers = _program_and_numbers(function, arguments)
    if is_jit_disabled():
        return Compiled(program.jitted, jax.enable_x64.value, 0)
    traced = program.jitted.trace(numbers)
    kind = traced.jaxpr, jax.default_device.value, *(getattr(x, "sharding", None) for x in numbers)
    if kind not in program.found:
        executable = traced.lower().compile(quick_options() if quick else None)
        program.found[kind] = Compiled(executable, jax.enable_x64.value, 0)
    return program.found[kind]


def compile_later(function: Callable[..., Any], *arguments: Any, quick: bool) -> Future[Compiled]:
    """Starts to compile `function` in a thread. Its last argument is donated to its result."""
    static, numbers = split(arguments)
    kept, x64 = len(split(arguments[:-1])[1]), jax.enable_x64.value

    def program(first: list[Any], donated: list[Any]) -> Any:
        return function(*static.joined(first + donated))

    def compiled() -> Compiled:
        executable = lowered.compile(options)
        needed = _unstable.working_bytes(executable)
        return Compiled(lambda numbers: executable(numbers[:kept], numbers[kept:]), x64, needed)

    program.__name__, options = function.__name__, quick_options() if quick else None
    lowered = jax.jit(program, donate_argnums=1).lower(numbers[:kept], numbers[kept:])
    return _compilers().submit(compiled)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count_cores())


def trace(function: Callable[..., Any], *arguments: Any) -> jax.stages.Traced:
    """Returns the trace that `call` would compile. Shapes may stand in for arrays."""
    program, numbers = _program_and_numbers(function, arguments)
    with jax.disable_jit(False):
        return program.jitted.trace(numbers)


def trace_afresh(function: Callable[..., Any], *arguments: Any) -> tuple[_unstable.Trace, Any]:
    """Returns the trace and the shapes of the result. It always calls the function."""
    static, numbers = split(arguments)
    return _unstable.trace(lambda numbers: function(*static.joined(numbers)), numbers)


def is_jit_disabled() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def analyse(function: Callable[..., T], *arguments: Any) -> T:
    """Returns what `function` finds out from the shapes and functions in its arguments."""
    program, numbers = _program_and_numbers(function, arguments)
    if analyse not in program.found:
        with jax.disable_jit(False):
            jax.eval_shape(lambda x: program.found.update({analyse: program.plain(x)}), numbers)
    return program.found[analyse]


def remembered(function: Callable[..., T], *arguments: Any) -> T:
    """Returns `function(*arguments)`, cached by the arrays' types and not by their values."""
    program, numbers = _program_and_numbers(function, arguments)
    settings = tuple(jax_settings().values())
    if settings not in program.found:
        program.found[settings] = program.plain(numbers)
    return program.found[settings]


def jax_settings() -> dict[str, Any]:
    """Returns those of JAX's settings that change what a function computes."""
    names = "enable_x64", "default_matmul_precision", "threefry_partitionable"
    return {name: getattr(jax, name).value for name in names}


@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf that is compiled in."""

    value: Any = dataclasses.field(compare=False)
    key: Any

    @classmethod
    def of(cls, value: Any) -> "_Static":
        if isinstance(value, Sealed) and value.contents is not None:
            return cls(value, value.contents)
        # An array may have been changed in place, so its contents are the key.
        if isinstance(value, np.ndarray):
            return cls(value, (value.dtype, value.shape, hash(value.tobytes())))
        try:
            hash(value)
        except TypeError:
            # Holding the value keeps any other object from getting its id.
            return cls(value, id(value))
        return cls(value, (type(value), value))


@dataclasses.dataclass(frozen=True)
class StaticPart:
    """A pytree without its numbers."""

    structure: Any
    leaves: tuple[_Static | None, ...]

    def joined(self, numbers: list[Any]) -> Any:
        left = iter(numbers)
        return self.structure.unflatten(next(left) if x is None else x.value for x in self.leaves)


def split(tree: Any) -> tuple[StaticPart, list[Any]]:
    """Returns what is compiled in, and the numbers."""
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if is_number(leaf) else _Static.of(leaf) for leaf in leaves)
    numbers = [leaf for leaf, each in zip(leaves, static, strict=True) if each is None]
    return StaticPart(structure, static), numbers


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, _NUMBERS)


def is_array(leaf: Any) -> bool:
    return is_number(leaf) and hasattr(leaf, "shape")


def shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """Returns the type that JAX gives an array, without the devices that it lies on."""
    kind = array if isinstance(array, jax.ShapeDtypeStruct) else jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class _CachedProgram(NamedTuple):
    plain: Callable[[list[Any]], Any]
    jitted: Any
    quick: Any
    found: dict[Any, Any]  # The results of `analyse`, `remembered` and `compile_now`.


def _program_and_numbers(
    function: Callable[..., Any], arguments: Any
) -> tuple[_CachedProgram, list]:
    static, numbers = split(arguments)
    # With the types in the key, the limit holds for data of ever new sizes too.
    types = tuple(tuple(getattr(x, name, None) for name in _TYPE) for x in numbers)
    return _program(function, static, (types, jax.enable_x64.value)), numbers


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(function: Callable[..., Any], static: StaticPart, _: Any) -> _CachedProgram:
    def program(numbers: list[Any]) -> Any:
        return function(*static.joined(numbers))

    program.__name__ = function.__name__
    quick = jax.jit(program, compiler_options=quick_options())
    return _CachedProgram(program, jax.jit(program), quick, {})


def quick_options() -> dict[str, Any]:
    """Returns options with which XLA compiles for a CPU in about a third of the time.

    Elementwise work and random draws then run up to a third slower, and matrix products no slower.
    So they suit a program whose time goes to those products, or to the Python around it.
    """
    if platform() != "cpu":
        return {}
    options: dict[str, Any] = {}
    if not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 1
    if jaxlib.__version__.startswith("0.10."):  # XLA refuses an option that it does not know.
        options["xla_cpu_use_fusion_emitters"] = False
    return options
