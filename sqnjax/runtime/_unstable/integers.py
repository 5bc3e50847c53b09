"""Follows the ranges of integers through a trace, to find the inputs whose arithmetic may wrap.

An operation that is not known here counts as one that wraps, so a new release of JAX is safe.
Whatever route an input takes, as a condition or an index too, it is blamed for a result whose known
range is too large. So 2 ** n is found, in which n only chooses among products of constants.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sqnjax.runtime._unstable.traces import Trace, bare_of, inputs_of

Span = tuple[int, int]  # The least and the greatest value.

# The results of these operations are among the entries of their first input, or of all inputs.
_PICKING = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "copy", "split"),
    *("gather", "dynamic_slice", "reduce_max", "reduce_min", "convert_element_type", "unstack"),
    *("cummax", "cummin", "stop_gradient", "tile", "reshard", "sharding_constraint", "top_k"),
}
_MERGING = {"concatenate", "stack", "select_n", "max", "min", "clamp", "pad"}
_MOST_BITS = 64  # No integer has more bits, so a larger exponent changes no answer.
_POSITIONS = {"argmax", "argmin"}
_CALLS = {
    "jit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
    "cond",
    "custom_vmap_call",
    "shard_map",
}


class _IntegerRange(NamedTuple):
    low: Any
    high: Any
    # The inputs from which it is computed in integer arithmetic.
    sources: frozenset[int] = frozenset()
    causes: frozenset[int] = frozenset()  # The inputs that affect it in any way.
    is_known: bool = True  # This is false if the range only says that the value could be anything.


def inputs_that_may_wrap(traced: Trace, spans: list[Span | None]) -> set[int]:
    """Returns the indices of the inputs whose integer arithmetic may overflow.

    `spans` has the range of each input to follow. A float input is only ever a cause.
    """
    inputs, wrapping = list(map(_of_dtype, inputs_of(traced))), set[int]()
    for index, span in enumerate(spans):
        if span is not None:
            own, is_float = frozenset([index]), math.isinf(inputs[index].high)
            inputs[index] = (
                inputs[index]._replace(causes=own) if is_float else _IntegerRange(*span, own, own)
            )
    _follow(traced, inputs, wrapping)
    return wrapping


def _follow(traced: Trace, inputs: list[_IntegerRange], wrapping: set[int]) -> list[_IntegerRange]:
    """Returns the range of each output. Inputs that may wrap join `wrapping`."""
    jaxpr = bare_of(traced)
    known = dict(zip(jaxpr.constvars, map(_of_values, getattr(traced, "consts", ())), strict=False))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(name: Any) -> _IntegerRange:
        found = _of_values(name.val) if isinstance(name, core.Literal) else known.get(name)
        return found or _of_dtype(name.aval)

    for step in jaxpr.eqns:
        given = list(map(read, step.invars))
        is_nested = (
            bool([*core.jaxprs_in_params(step.params)]) and "scatter" not in step.primitive.name
        )
        causes = frozenset().union(*(each.causes for each in given))
        found = (
            _of_nested(step, given, wrapping)
            if is_nested
            else _of_plain(step, given, causes, wrapping)
        )
        known |= zip(step.outvars, (each._replace(causes=causes) for each in found), strict=True)
    return list(map(read, jaxpr.outvars))


def _of_nested(
    step: core.JaxprEqn, given: list[_IntegerRange], wrapping: set[int]
) -> list[_IntegerRange]:
    """Follows a call, a branch or a loop. Each of their bodies takes the last of the inputs."""
    values = [x for each in step.params.values() for x in (each if type(each) is tuple else [each])]
    bodies = [each for each in values if isinstance(each, core.ClosedJaxpr | core.Jaxpr)]
    is_call, sources = step.primitive.name in _CALLS, _sources(given)
    if not is_call:  # A loop may change any value. Those that come from the data are checked below.
        pairs = zip(given, step.invars, strict=True)
        given = [x if x.sources else _of_dtype(y.aval)._replace(causes=x.causes) for x, y in pairs]
    outputs = []
    for body in bodies:
        inputs = given[len(given) - len(bare_of(body).invars) :]
        if body is step.params.get("cond_jaxpr"):
            own, theirs = step.params["cond_nconsts"], step.params["body_nconsts"]
            inputs = given[:own] + given[own + theirs :]
        elif not (is_call or step.primitive.name in ("scan", "while")):
            wrapping |= sources
            break
        outputs.append(_follow(body, inputs, wrapping))
    if is_call:
        return [_hull(each) for each in zip(*outputs, strict=True)]
    for each in outputs:  # Integers from the data may grow from trip to trip.
        wrapping |= _sources(each)
    return [_of_dtype(each.aval) for each in step.outvars]


def _of_plain(
    step: core.JaxprEqn, given: list[_IntegerRange], causes: Any, wrapping: set[int]
) -> list[_IntegerRange]:
    name = step.primitive.name
    if name == "sort":  # Each operand keeps its own entries.
        return given

    def of_output(index: int, aval: Any) -> _IntegerRange:
        if math.isinf((limits := _of_dtype(aval)).high) or aval.dtype == bool:
            return limits
        if name == "iota":
            return _IntegerRange(0, aval.shape[step.params["dimension"]])
        if name in _POSITIONS or (name == "top_k" and index == 1):
            return _IntegerRange(0, _size(step.invars[0]))
        used = _values_among(name, given)
        ends = _ends(step, used) if all(math.isfinite(x.high) for x in used) else []
        sources, is_known = _sources(used), all(each.is_known for each in used)
        if ends and limits.low <= min(ends) and max(ends) <= limits.high:
            return _IntegerRange(min(ends), max(ends), sources, is_known=is_known)
        wrapping.update(causes if ends and is_known and not sources else sources)
        return limits._replace(sources=sources, is_known=bool(ends) and is_known)

    return [of_output(index, each.aval) for index, each in enumerate(step.outvars)]


def _values_among(name: str, given: list[Any]) -> list[Any]:
    """Returns the inputs whose values can appear in the result, unlike indices and conditions."""
    if name in _PICKING:
        return given[:1]
    if name == "dynamic_update_slice":
        return given[:2]
    return given[::2] if name.startswith("scatter") else given[name == "select_n" :]


def _ends(step: core.JaxprEqn, given: list[_IntegerRange]) -> list[int]:
    """Returns numbers between which the result lies, or none if that is not known."""
    name, spans = step.primitive.name, [each[:2] for each in given]
    if name in {*_PICKING, *_MERGING, "dynamic_update_slice", "scatter"}:
        return [end for each in spans for end in each]
    if len(spans) == 1:
        return _of_one(step, *spans[0])
    return _of_two(step, *spans) if len(spans) == 2 else []


def _of_one(step: core.JaxprEqn, low: int, high: int) -> list[int]:
    name, nearest_zero = step.primitive.name, min(max(low, 0), high)
    if name in ("integer_pow", "square"):
        return [end ** step.params.get("y", 2) for end in (low, high, nearest_zero)]
    if name in ("reduce_sum", "cumsum", "reduce_prod", "cumprod"):
        shape: Any = getattr(step.invars[0].aval, "shape", ())
        terms = math.prod(shape[x] for x in step.params.get("axes", [step.params.get("axis")]))
        product = max(-low, high, 1) ** min(terms, _MOST_BITS)
        return (
            [low, high, low * terms, high * terms]
            if "sum" in name
            else [-product * (low < 0), product]
        )
    ends = {
        "neg": [-low, -high],
        "abs": [abs(low), abs(high), abs(nearest_zero)],
        "sign": [-(low < 0), 1],
    }
    return ends.get(name, [])


def _of_two(step: core.JaxprEqn, first: Span, second: Span) -> list[int]:
    name, pairs = step.primitive.name, list(itertools.product(first, second))
    if name in ("add", "sub"):
        return [a + b if name == "add" else a - b for a, b in pairs]
    if name == "scatter-add":
        return [a + b * count for a, b in pairs for count in (0, _size(step.invars[2]))]
    if name in ("mul", "dot_general"):
        shape: Any = getattr(step.invars[0].aval, "shape", ())
        summed = step.params["dimension_numbers"][0][0] if name == "dot_general" else ()
        return [a * b * math.prod(shape[axis] for axis in summed) for a, b in pairs]
    if name in ("div", "rem") and second[0] <= 0 <= second[1]:
        return []  # Integers have no infinity, so dividing by zero gives some finite number.
    if name == "div":  # Integer division rounds toward zero.
        return [abs(a) // abs(b) * (1 if a * b > 0 else -1) for a, b in pairs]
    if name == "rem":
        largest = max(map(abs, second)) - 1
        return [max(min(first[0], 0), -largest), min(max(first[1], 0), largest)]
    if min(*first, *second) < 0:
        return []
    if name == "shift_left":
        return [a << min(b, _MOST_BITS) for a, b in pairs]
    is_bitwise = name in ("and", "or", "xor", "shift_right_logical", "shift_right_arithmetic")
    return [0, 2 ** max(*first, *second).bit_length() - 1] if is_bitwise else []


def _of_values(array: Any) -> _IntegerRange | None:
    is_known = not isinstance(array, jax.core.Tracer) and getattr(
        array, "is_fully_addressable", True
    )
    if not (is_known and jnp.issubdtype(getattr(array, "dtype", type(array)), np.integer)):
        return None
    values = np.asarray(array)
    return (
        _IntegerRange(int(values.min()), int(values.max())) if values.size else _IntegerRange(0, 0)
    )


def _of_dtype(aval: Any) -> _IntegerRange:
    dtype = getattr(aval, "dtype", np.dtype(float))
    if jnp.issubdtype(dtype, np.integer):
        return _IntegerRange(int(jnp.iinfo(dtype).min), int(jnp.iinfo(dtype).max), is_known=False)
    return (
        _IntegerRange(0, 1)
        if jnp.issubdtype(dtype, np.bool_)
        else _IntegerRange(-math.inf, math.inf)
    )


def _hull(ranges: Any) -> _IntegerRange:
    ends = min(x.low for x in ranges), max(x.high for x in ranges)
    return _IntegerRange(*ends, _sources(ranges), is_known=all(x.is_known for x in ranges))


def _sources(ranges: Any) -> frozenset[int]:
    return frozenset().union(*(each.sources for each in ranges))


def _size(name: Any) -> int:
    return math.prod(name.aval.shape)
