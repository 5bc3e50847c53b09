"""Tracing a function, and what the trace is made of."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax._src import xla_bridge
from jax.extend import core

Trace: TypeAlias = Any  # A jaxpr, with or without its constants, or the result of `jit(...).trace`.

_PLAIN = {
    *("add", "sub", "mul", "div", "or", "xor", "shift_left", "shift_right_logical", "iota"),
    *("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"),
    *("dynamic_slice", "random_unwrap", "jit"),
}


def is_tracing() -> bool:
    """Returns whether the caller is inside `jit`, `vmap` or another transformation."""
    with jax.core.eval_context():
        untransformed = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != untransformed


def known_values(leaves: Sequence[Any]) -> list[Any] | None:
    """Returns the values behind tracers, if all have one, as under `grad` alone."""
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    return None if any(each is None for each in values) else values


def outside_transformations() -> Any:
    """Returns a context in which JAX computes at once, even inside `jit`."""
    return jax.core.eval_context()


def has_started_jax() -> bool:
    """Returns whether JAX has started its devices and their threads in this process."""
    return xla_bridge.backends_are_initialized()


def working_bytes(executable: jax.stages.Compiled) -> int:
    """Returns what a device needs beside the program's arguments, or 0 if XLA does not say."""
    if (sizes := executable.memory_analysis()) is None:
        return 0
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Trace, Any]:
    """Returns a trace and its result's shapes. It calls `function` even if JAX has it cached."""
    with jax.disable_jit(False):
        return jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)


def split_constants(traced: Trace) -> tuple[Trace, list[Any]]:
    """Returns the trace without the arrays that its function closed over, and those arrays."""
    return bare_of(traced), list(traced.consts)


def evaluate(bare: Trace, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(bare, constants, *inputs)


def bare_of(traced: Trace) -> core.Jaxpr:
    closed = traced.jaxpr if isinstance(traced, jax.stages.Traced) else traced
    # Newer versions of JAX have one class for open and closed jaxprs.
    return getattr(closed, "jaxpr", closed)


def inputs_of(traced: Trace) -> list[Any]:
    """Returns the types of a trace's inputs."""
    return [each.aval for each in bare_of(traced).invars]


def equations(traced: Trace) -> Iterator[core.JaxprEqn]:
    """Yields a trace's equations, including those inside loops, branches and calls."""
    for equation in bare_of(traced).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def array_sizes(traced: Trace) -> list[int]:
    """Returns the bytes of each array that a trace makes."""
    made: list[Any] = [each.aval for equation in equations(traced) for each in equation.outvars]
    return [math.prod(x.shape) * x.dtype.itemsize for x in made if hasattr(x, "shape")] or [1]


def largest_array(traced: Trace) -> int:
    return max(array_sizes(traced))


def work(traced: Trace) -> float:
    """Returns roughly how many numbers a trace reads, or infinity if it has a loop or callback."""
    total = 0.0
    for equation in equations(traced):
        if equation.primitive.name in ("while", "scan") or "callback" in equation.primitive.name:
            return math.inf
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.invars)
    return total


def operations(traced: Trace) -> float:
    """Returns roughly how many arithmetic operations a trace has. A loop counts as one trip."""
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


def calls_the_host(traced: Trace, *, for_a_value: bool = False) -> bool:
    """Returns whether a trace has a callback. With `for_a_value`, one that only logs is ignored."""
    calls = (step for step in equations(traced) if re.search("callback|print", step.primitive.name))
    return any(step.outvars or not for_a_value for step in calls)


def meshes_in(traced: Trace) -> list[Any]:
    """Returns the meshes that a trace's sharding constraints and `shard_map`s name."""
    names = "sharding_constraint", "shard_map"
    steps = (step.params for step in equations(traced) if step.primitive.name in names)
    return [each.get("mesh") or each["sharding"].mesh for each in steps]


def reads_last_inputs(traced: Trace, count: int) -> bool:
    jaxpr = bare_of(traced)
    read = {id(each) for step in jaxpr.eqns for each in step.invars}
    return not read.isdisjoint(map(id, jaxpr.invars[-count:]))


def may_lack_reverse_mode(traced: Trace) -> bool:
    return _uses(traced, "while", "custom_linear_solve", "ffi_call", "callback")


def may_lack_forward_mode(traced: Trace) -> bool:
    return _uses(traced, "custom_vjp", "callback")


def can_compile(trace_it: Callable[[], Trace]) -> bool:
    """Returns whether a trace can compile, which forward mode through a `custom_vjp` cannot."""
    try:
        return not _uses(trace_it(), "custom_lin$")
    except (TypeError, ValueError, NotImplementedError):
        return False


def has_forward_mode(function: Callable[..., Any], *arguments: Any) -> bool:
    """Returns whether `jax.jvp` works on a function of these float arrays, or their shapes."""

    def pushed(*inputs: Any) -> Any:
        return jax.jvp(function, inputs, inputs)

    if not may_lack_forward_mode(trace(function, *arguments)[0]):
        return True
    return can_compile(lambda: trace(pushed, *arguments)[0])


def _uses(traced: Trace, *patterns: str) -> bool:
    names = {step.primitive.name for step in equations(traced)}
    return any(re.search(pattern, name) for pattern in patterns for name in names)


def is_plain_arithmetic(traced: Trace) -> bool:
    """Returns whether a trace is so cheap that XLA repeats it for each reader of its result."""
    return all(equation.primitive.name in _PLAIN for equation in equations(traced))
