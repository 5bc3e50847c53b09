"""`jit` for functions that take optimizers and problems as arguments.

An optax transformation is a pair of closures, new at every call of its factory, so `jit` alone
would compile again for each learning rate. Here the floats and arrays inside the closures of optax
and sqnjax become traced arguments, and the code around them is the cache key. Anyone else's
function may read anything, so it is compared by identity, as `jit` does.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

_PURE_PACKAGES = ("optax", "sqnjax")


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A value that is compiled in."""

    value: Any = dataclasses.field(compare=False)
    identity: Any

    def build(self, numbers: list[Any]) -> Any:
        return self.value


class _Number(NamedTuple):
    place: int

    def build(self, numbers: list[Any]) -> Any:
        return numbers[self.place]


class _Composite(NamedTuple):
    assemble: Callable[..., Any]
    parts: tuple[Any, ...]

    def build(self, numbers: list[Any]) -> Any:
        return self.assemble(*(part.build(numbers) for part in self.parts))


def _fixed(value: Any) -> _Fixed:
    try:
        hash(value)
    except TypeError:
        return _Fixed(value, id(value))
    return _Fixed(value, (type(value), value))


def _assemble_tree(structure: Any, *leaves: Any) -> Any:
    return jax.tree.unflatten(structure, leaves)


def _assemble_function(code: Any, module: Any, defaults: Any, keywords: Any, cells: Any) -> Any:
    closure = tuple(map(types.CellType, cells))
    function = types.FunctionType(code, module, None, defaults, closure)
    function.__kwdefaults__ = keywords
    return function


def _is_pure_closure(value: Any) -> bool:
    return (
        isinstance(value, types.FunctionType)
        and "<locals>" in value.__qualname__
        and value.__globals__.get("__name__", "").split(".")[0] in _PURE_PACKAGES
        and not value.__dict__
    )


def _template(value: Any, numbers: list[Any], enclosing: tuple[int, ...] = ()) -> Any:
    """A hashable recipe that rebuilds `value` from what this appends to `numbers`."""

    def inner(part: Any) -> Any:
        return _template(part, numbers, (*enclosing, id(value)))

    numeric_array = isinstance(value, np.ndarray | np.floating) and value.dtype.kind in "biufc"
    if numeric_array or isinstance(value, float | jax.Array):
        known = [index for index, number in enumerate(numbers) if number is value]
        if known and not isinstance(value, float):
            return _Number(known[0])
        numbers.append(value)
        return _Number(len(numbers) - 1)
    if _is_pure_closure(value) and id(value) not in enclosing:
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that the factory never set
            return _fixed(value)
        changing = map(inner, (value.__defaults__, value.__kwdefaults__, cells))
        fixed = _fixed(value.__code__), _fixed(value.__globals__)
        return _Composite(_assemble_function, (*fixed, *changing))
    if isinstance(value, types.MethodType) and not jax.tree_util.all_leaves([value.__self__]):
        return _Composite(types.MethodType, (_fixed(value.__func__), inner(value.__self__)))
    if jax.tree_util.all_leaves([value]):
        return _fixed(value)
    leaves, structure = jax.tree.flatten(value)
    return _Composite(_assemble_tree, (_fixed(structure), *map(inner, leaves)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(function: Callable[..., Any], template: Any, numbers: list[Any], *more: Any) -> Any:
    return function(*template.build(numbers), *more)


def call_compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function` under `jit`, compiling again only when more than numbers has changed."""
    numbers: list[Any] = []
    try:
        return _call(function, _template(arguments, numbers), numbers)
    except jax.errors.JAXTypeError:
        pass  # Some closure branches on one of its numbers, so they must all be compiled in.
    return jax.jit(lambda: function(*arguments))()


def compile_ahead(
    function: Callable[..., Any], *arguments: Any, last: Any
) -> tuple[Callable[[Any], Any], int]:
    """The program x ↦ `function(*arguments, x)`, and its working bytes. `last` is an example of x.

    It is cached as in `call_compiled`, and keeps this thread's JAX settings in any other thread.
    """
    numbers: list[Any] = []
    template, x64 = _template(arguments, numbers), jax.enable_x64.value
    try:
        traced = _call.trace(function, template, numbers, last)
    except jax.errors.JAXTypeError:
        traced = jax.jit(lambda _, last: function(*arguments, last)).trace(numbers, last)
    placement = jax.default_device.value, *(getattr(x, "sharding", None) for x in numbers)
    program, working_bytes = _compiled(_Fixed(traced, (traced.jaxpr, placement)))

    def call(last: Any) -> Any:
        with jax.enable_x64(x64):
            return program(numbers, last)

    return call, working_bytes


@functools.lru_cache(maxsize=64)
def _compiled(traced: _Fixed) -> tuple[jax.stages.Compiled, int]:
    program = traced.value.lower().compile()
    return program, program.memory_analysis().temp_size_in_bytes
