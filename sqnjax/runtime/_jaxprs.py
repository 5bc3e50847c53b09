"""What a traced function is made of."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend import core

_PLAIN = {
    *("add", "sub", "mul", "div", "or", "xor", "shift_left", "shift_right_logical", "iota"),
    *("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"),
    *("dynamic_slice", "random_unwrap", "jit"),
}


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those inside loops, branches and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The bytes of the largest array that it makes."""
    made: list[Any] = [each.aval for equation in equations(jaxpr) for each in equation.outvars]
    sizes = (math.prod(x.shape) * x.dtype.itemsize for x in made if hasattr(x, "shape"))
    return max(sizes, default=1)


def work(jaxpr: core.Jaxpr) -> float:
    """Roughly, the numbers that it reads. Infinite if it has a loop, or leaves XLA."""
    total = 0.0
    for equation in equations(jaxpr):
        if equation.primitive.name in ("while", "scan") or "callback" in equation.primitive.name:
            return math.inf
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.invars)
    return total


def operations(jaxpr: core.Jaxpr) -> float:
    """Roughly, the numbers that it makes and the terms of its products. Loops count one trip."""
    total = 0.0
    for equation in equations(jaxpr):
        inputs: list[Any] = [each.aval for each in equation.invars]
        terms, settings = 1, equation.params
        if equation.primitive.name == "dot_general":
            terms = math.prod(inputs[0].shape[axis] for axis in settings["dimension_numbers"][0][0])
        elif equation.primitive.name == "conv_general_dilated":
            terms = inputs[1].size // inputs[1].shape[settings["dimension_numbers"].rhs_spec[0]]
        total += terms * sum(getattr(each.aval, "size", 0) for each in equation.outvars)
    return total


def is_plain_arithmetic(jaxpr: core.Jaxpr) -> bool:
    """Whether it is so cheap that XLA repeats it for each reader, rather than store the result."""
    return all(equation.primitive.name in _PLAIN for equation in equations(jaxpr))
