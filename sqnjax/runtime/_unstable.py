"""Every part of JAX that is not stable: jaxprs, names of primitives, trace state, memory analysis.

No other module looks inside these. tests/runtime/test_unstable.py fails when JAX changes them.
"""

import hashlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core

Trace: TypeAlias = Any  # a jaxpr, with or without its constants

_PLAIN = {
    *("add", "sub", "mul", "div", "or", "xor", "shift_left", "shift_right_logical", "iota"),
    *("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"),
    *("dynamic_slice", "random_unwrap", "jit"),
}


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    with jax.core.eval_context():
        untransformed = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != untransformed


def working_bytes(executable: jax.stages.Compiled) -> int:
    """Beside its arguments and results. It is 0 where the backend does not say."""
    return getattr(executable.memory_analysis(), "temp_size_in_bytes", 0)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Trace, Any]:
    """Also gives the shapes of the result. It calls `function` even if JAX has traced it before."""
    with jax.disable_jit(False):
        return jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)


def split_constants(traced: Trace) -> tuple[Trace, list[Any]]:
    """The trace without the arrays that its function closed over, and those arrays."""
    return _bare(traced), list(traced.consts)


def evaluate(bare: Trace, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(bare, constants, *inputs)


def _bare(traced: Trace) -> core.Jaxpr:
    return getattr(traced, "jaxpr", traced)  # newer versions of JAX have one class for both


def equations(traced: Trace) -> Iterator[core.JaxprEqn]:
    """Those inside loops, branches and calls too."""
    for equation in _bare(traced).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def largest_array(traced: Trace) -> int:
    """The bytes of the largest array that it makes."""
    made: list[Any] = [each.aval for equation in equations(traced) for each in equation.outvars]
    sizes = (math.prod(x.shape) * x.dtype.itemsize for x in made if hasattr(x, "shape"))
    return max(sizes, default=1)


def work(traced: Trace) -> float:
    """Roughly, the numbers that it reads. Infinite if it has a loop, or leaves XLA."""
    total = 0.0
    for equation in equations(traced):
        if equation.primitive.name in ("while", "scan") or "callback" in equation.primitive.name:
            return math.inf
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.invars)
    return total


def operations(traced: Trace) -> float:
    """Roughly, the numbers that it makes and the terms of its products. Loops count one trip."""
    total = 0.0
    for equation in equations(traced):
        inputs: list[Any] = [each.aval for each in equation.invars]
        terms, settings = 1, equation.params
        if equation.primitive.name == "dot_general":
            terms = math.prod(inputs[0].shape[axis] for axis in settings["dimension_numbers"][0][0])
        elif equation.primitive.name == "conv_general_dilated":
            terms = inputs[1].size // inputs[1].shape[settings["dimension_numbers"].rhs_spec[0]]
        total += terms * sum(getattr(each.aval, "size", 0) for each in equation.outvars)
    return total


def is_plain_arithmetic(traced: Trace) -> bool:
    """Whether it is so cheap that XLA repeats it for each reader, rather than store the result."""
    return all(equation.primitive.name in _PLAIN for equation in equations(traced))


class Description(NamedTuple):
    """Equal for two traces that compute the same, in any process with the same libraries."""

    digest: bytes
    opaque: list[Any]  # callbacks and tracers, which have no digest


# JAX keeps the traces of jitted functions, its own among them, so each is read only once.
_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def describe(item: Any) -> Description:
    """Of traces with their constants, arrays and plain values, in any nest of lists."""
    words: list[Any] = []
    opaque: list[Any] = []
    _describe(item, words, opaque)
    return Description(hashlib.sha256(repr(words).encode()).digest(), opaque)


def describe_code(traced: Trace) -> Description:
    """Whatever the values of its inputs and of its outermost constants."""
    if (jaxpr := _bare(traced)) in _described:
        return _described[jaxpr]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {name: number for number, name in enumerate(inputs)}

    def read(names: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else str(numbers[x]) for x in names]

    items: list[Any] = [[str(each.aval) for each in inputs]]
    callbacks = [step.params["callback"] for step in jaxpr.eqns if "callback" in step.params]
    for step in jaxpr.eqns:
        items.append((step.primitive.name, read(step.invars), [*step.params.values()]))
        numbers |= {name: number for number, name in enumerate(step.outvars, len(numbers))}
    digest, opaque = describe([items, read(jaxpr.outvars)])
    return _described.setdefault(jaxpr, Description(digest, opaque + callbacks))


def _describe(item: Any, words: list[Any], opaque: list[Any]) -> None:
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        code = describe_code(item)
        words.append(code.digest)
        opaque += code.opaque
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
