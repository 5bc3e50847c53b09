"""A digest of what a trace computes, its rules for derivatives included."""

import hashlib
import os
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sqnjax.runtime._unstable.traces import Trace, bare_of, evaluate, trace

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_ORDERS = 2  # of derivatives that a fit takes, so a rule inside a rule counts too


class Description(NamedTuple):
    """Equal for two traces that compute the same, in any process with the same libraries."""

    digest: bytes
    opaque: list[Any]  # callbacks and tracers, which have no digest
    with_rules: list[Any]  # calls whose derivatives a user has defined, each with its trace


class _Found(NamedTuple):
    words: list[Any]
    opaque: list[Any]
    with_rules: list[Any]


# JAX keeps the traces of jitted functions, its own among them, so each is read only once.
_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def describe(item: Any) -> Description:
    """Of traces with their constants, arrays and plain values, in any nest of lists."""
    _describe(item, found := _Found([], [], []))
    return Description(hashlib.sha256(repr(found.words).encode()).digest(), *found[1:])


def describe_with_derivatives(item: Any, orders: int = _ORDERS) -> Description:
    """A trace holds a custom rule only as a function, which has to be traced to be seen."""
    digest, opaque, calls = describe(item)
    if not (calls and orders):
        return Description(digest, opaque, [])
    try:
        rules = describe_with_derivatives(list(map(_derivative, calls)), orders - 1)
    except Exception:  # a rule that cannot be read here equals no other
        return Description(digest, [*opaque, object()], [])
    # Nor does one that closes over a value of the trace, which has ended by now.
    more = [object() if isinstance(each, jax.core.Tracer) else each for each in rules.opaque]
    return Description(hashlib.sha256(digest + rules.digest).digest(), opaque + more, [])


def describe_code(traced: Trace) -> Description:
    """Whatever the values of its inputs and of its outermost constants."""
    if (jaxpr := bare_of(traced)) in _described:
        return _described[jaxpr]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {name: number for number, name in enumerate(inputs)}

    def read(names: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else str(numbers[x]) for x in names]

    items: list[Any] = [[str(each.aval) for each in inputs]]
    for step in jaxpr.eqns:
        items.append((step.primitive.name, read(step.invars), [*step.params.values()]))
        numbers |= {name: number for number, name in enumerate(step.outvars, len(numbers))}
    digest, opaque, calls = describe([items, read(jaxpr.outvars)])
    opaque += [step.params["callback"] for step in jaxpr.eqns if "callback" in step.params]
    calls += [_alone(step) for step in jaxpr.eqns if _has_a_users_rule(step)]
    return _described.setdefault(jaxpr, Description(digest, opaque, calls))


def _has_a_users_rule(step: core.JaxprEqn) -> bool:
    """JAX's own, such as that of `relu`, never change, and are too common to trace each time."""
    if not step.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    about = getattr(bare_of(step.params.get("call_jaxpr")), "debug_info", None)
    return not (getattr(about, "func_filename", None) or "").startswith(_JAX_SOURCE)


def _alone(step: core.JaxprEqn) -> tuple[core.Jaxpr, int, bool]:
    """The call as a trace of its own, how many of its inputs it closes over, and its mode."""
    inner = bare_of(step.params["call_jaxpr"])
    own = step.replace(invars=list(inner.invars))
    jaxpr = inner.replace(eqns=[own], outvars=list(step.outvars))
    return jaxpr, step.params.get("num_consts", 0), step.primitive.name.startswith("custom_vjp")


def _derivative(call: tuple[core.Jaxpr, int, bool]) -> Trace:
    jaxpr, closed_over, is_reverse = call
    shapes: Any = [each.aval for each in jaxpr.invars]
    moving = [i for i in range(closed_over, len(shapes)) if _is_float(shapes[i])]

    def derivative(*inputs: Any) -> Any:
        def of_floats(*floats: Any) -> list[Any]:
            given = dict(enumerate(inputs)) | dict(zip(moving, floats, strict=True))
            return list(filter(_is_float, evaluate(jaxpr, [], list(given.values()))))

        floats = [inputs[index] for index in moving]
        if not is_reverse:
            return jax.jvp(of_floats, floats, floats)
        outputs, pull = jax.vjp(of_floats, *floats)
        return pull(outputs)

    return trace(derivative, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shapes))[0]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _describe(item: Any, found: _Found) -> None:
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        code = describe_code(item)
        found.words.append(code.digest)
        found.opaque.extend(code.opaque)
        found.with_rules.extend(code.with_rules)
        _describe(list(getattr(item, "consts", ())), found)
    elif isinstance(item, tuple | list):
        found.words.append(len(item))
        for each in item:
            _describe(each, found)
    elif isinstance(item, jax.core.Tracer) or (
        isinstance(item, jax.Array) and not item.is_fully_addressable
    ):
        found.opaque.append(item)
    elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            _describe(jax.random.key_data(item), found)
    elif hasattr(item, "__array__"):
        array = np.ascontiguousarray(item)
        content = hashlib.sha256(array.view(np.uint8).data).digest()
        found.words.extend([array.dtype, array.shape, content])
    elif " at 0x" not in (text := repr(item)):  # the others are functions, made anew in each trace
        found.words.append(text)
