"""`jit` for functions whose arguments mix arrays with functions and settings.

Arrays and floats among the leaves are traced, and every other leaf is compiled in. Only the
programs used last are kept, so a loop that makes a new loss each time does not fill the memory.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
_KEPT_PROGRAMS = 48


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    return get_opaque_trace_state() != untransformed


def with_numbers_traced(build: Callable[[Callable[[Any], Any]], T]) -> T:
    """`build(prepare)`, where `prepare` readies a user's function to be an argument of `call`.

    The numbers of a function that is a pytree, or a method of one, are traced. If `build` then
    finds that it branches on one, they are compiled in.
    """
    try:
        return build(_as_pytree)
    except jax.errors.JAXTypeError:
        return build(functools.partial)


def _as_pytree(function: Any) -> Any:
    if isinstance(function, types.MethodType) and not jax.tree_util.all_leaves([function.__self__]):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    return function


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled."""
    program, numbers = _program_and_numbers(function, arguments)
    return program(numbers)


def compile_now(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """`function`, for arguments like these. It keeps this thread's JAX settings in any other."""
    program, numbers = _program_and_numbers(function, arguments)
    compiled, x64 = program.lower(numbers).compile(), jax.enable_x64.value

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return compiled([leaf for leaf in jax.tree.leaves(arguments) if _is_number(leaf)])

    return run


def trace(function: Callable[..., Any], *arguments: Any) -> jax.stages.Traced:
    """What `call` would compile. Shapes may stand in for arrays."""
    program, numbers = _program_and_numbers(function, arguments)
    return program.trace(numbers)


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: Any = dataclasses.field(compare=False)
    identity: Any

    @classmethod
    def of(cls, value: Any) -> "_Constant":
        try:
            hash(value)
        except TypeError:
            return cls(value, id(value))
        return cls(value, (type(value), value))


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, float | jax.Array | jax.ShapeDtypeStruct)


def _program_and_numbers(function: Callable[..., Any], arguments: Any) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(arguments)
    constants = tuple(None if _is_number(leaf) else _Constant.of(leaf) for leaf in leaves)
    return _program(function, structure, constants), list(filter(_is_number, leaves))


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(
    function: Callable[..., Any], structure: Any, constants: tuple[_Constant | None, ...]
) -> Any:
    def program(numbers: list[Any]) -> Any:
        traced = iter(numbers)
        leaves = [next(traced) if constant is None else constant.value for constant in constants]
        with jax.default_matmul_precision("highest"):
            return function(*jax.tree.unflatten(structure, leaves))

    program.__name__ = function.__name__
    return jax.jit(program)
