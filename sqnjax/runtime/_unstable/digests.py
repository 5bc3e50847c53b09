"""A digest of what a trace computes, its rules for derivatives included."""

import hashlib
import os
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sqnjax.runtime._unstable.numbers import bodies_of, numbers_of
from sqnjax.runtime._unstable.traces import (
    Trace,
    bare_of,
    evaluate,
    outside_transformations,
    trace,
)

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_ORDERS = 2  # A fit takes two derivatives, so a rule inside a rule counts too.


class Description(NamedTuple):
    """A trace's digest, which is equal for traces that compute the same, in any process."""

    digest: bytes
    opaque: list[Any]  # The callbacks and tracers, which have no digest.
    with_rules: list[Any]  # The calls whose derivatives a user has defined, each with its trace.


class _Found(NamedTuple):
    words: list[Any]
    opaque: list[Any]
    with_rules: list[Any]


# JAX keeps the traces of jitted functions, its own among them, so each is read only once.
_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
# The keys are the ids of living JAX arrays, which cannot change.
_array_digests: dict[int, bytes] = {}


def describe(item: Any) -> Description:
    """Returns the description of traces, arrays and plain values, in any nest of lists."""
    _describe(item, found := _Found([], [], []))
    return Description(hashlib.sha256(repr(found.words).encode()).digest(), *found[1:])


def digest_of(array: Any) -> bytes:
    """Returns a digest of an array's type and contents."""
    if (known := _array_digests.get(id(array))) is not None:
        return known
    values = array
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with outside_transformations():
            values = jax.random.key_data(array)
    values = np.asarray(values)
    digest = hashlib.sha256(repr((values.dtype.num, values.shape)).encode())
    digest.update(np.ascontiguousarray(values).view(np.uint8).data)
    if isinstance(array, jax.Array):
        _array_digests[id(array)] = digest.digest()
        weakref.finalize(array, _array_digests.pop, id(array), None)
    return digest.digest()


def describe_with_derivatives(item: Any, orders: int = _ORDERS) -> Description:
    """Returns `describe(item)` with its custom derivative rules, which only tracing shows."""
    digest, opaque, calls = describe(item)
    if not (calls and orders):
        return Description(digest, opaque, [])
    try:
        rules = describe_with_derivatives(list(map(_derivative, calls)), orders - 1)
    except Exception:  # A rule that cannot be read here is taken to equal no other.
        return Description(digest, [*opaque, object()], [])
    # Likewise for a rule that closes over a value of the trace, which has ended by now.
    more = [object() if isinstance(each, jax.core.Tracer) else each for each in rules.opaque]
    return Description(hashlib.sha256(digest + rules.digest).digest(), opaque + more, [])


def describe_code(traced: Trace) -> Description:
    """Returns the description of a trace's operations, whatever the values of its numbers."""
    if (jaxpr := bare_of(traced)) in _described:
        return _described[jaxpr]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {name: number for number, name in enumerate(inputs)}
    found = _Found([[str(each.aval) for each in inputs]], [], [])

    def read(atoms: Any) -> list[Any]:
        return [names[x] if isinstance(x, core.Var) else x.aval.dtype for x in atoms]

    for step in jaxpr.eqns:
        found.words.extend([step.primitive.name, read(step.invars)])
        bodies = bodies_of(step)
        for body in bodies.values():
            for each in body:
                _include(describe_code(each), found)
        skipped = [*bodies, "name"] if bodies else []  # A renamed function computes the same.
        _describe([value for name, value in step.params.items() if name not in skipped], found)
        names |= {name: number for number, name in enumerate(step.outvars, len(names))}
        if "callback" in step.params:
            found.opaque.append(step.params["callback"])
        if _has_a_users_rule(step):
            found.with_rules.append(_alone(step))
    digest = hashlib.sha256(repr([found.words, read(jaxpr.outvars)]).encode()).digest()
    return _described.setdefault(jaxpr, Description(digest, *found[1:]))


def _include(part: Description, found: _Found) -> None:
    found.words.append(part.digest)
    found.opaque.extend(part.opaque)
    found.with_rules.extend(part.with_rules)


def _has_a_users_rule(step: core.JaxprEqn) -> bool:
    """Returns whether a call has a custom derivative that is not JAX's own, as `relu`'s is."""
    if not step.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    about = getattr(bare_of(step.params.get("call_jaxpr")), "debug_info", None)
    return not (getattr(about, "func_filename", None) or "").startswith(_JAX_SOURCE)


def _alone(step: core.JaxprEqn) -> tuple[core.Jaxpr, int, bool]:
    """Returns a call that has a custom derivative as a trace of its own.

    It also returns how many inputs the call closes over, and whether its rule is a VJP.
    """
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
        _include(describe_code(item), found)
        _describe(numbers_of(item), found)
    elif isinstance(item, tuple | list):
        found.words.append(len(item))
        for each in item:
            _describe(each, found)
    elif isinstance(item, jax.core.Tracer) or (
        isinstance(item, jax.Array) and not item.is_fully_addressable
    ):
        found.opaque.append(item)
    elif hasattr(item, "__array__") and not isinstance(item, type):
        found.words.append(digest_of(item))
    # Items with an address are functions, which are made anew in each trace.
    elif " at 0x" not in (text := repr(item)):
        found.words.append(text)
