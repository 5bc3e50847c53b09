"""The numbers in a trace, by place, and evaluating the trace with others in their places.

A trace's numbers are the arrays that it captured and its literals, with those inside its calls,
branches and loops. Their order depends only on the operations, so an index names a place.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from sqnjax.runtime._unstable.traces import Trace, bare_of

# The parameters that hold the bodies of the operations that `through_bodies` can write again.
_BODIES = {
    "jit": ["jaxpr"],
    "scan": ["jaxpr"],
    "while": ["cond_jaxpr", "body_jaxpr"],
    "cond": ["branches"],
}


def bodies_of(step: core.JaxprEqn) -> dict[str, Sequence[Trace]]:
    """Returns the traces inside a call, a branch or a loop, by the parameter that holds them."""
    if step.params.get("branches_platforms"):  # Only the compiler chooses among these branches.
        return {}
    held = {name: step.params[name] for name in _BODIES.get(step.primitive.name, ())}
    return {name: each if isinstance(each, tuple) else [each] for name, each in held.items()}


def numbers_of(traced: Trace) -> list[Any]:
    """Returns the numbers of a trace, in the order of their places."""
    jaxpr = bare_of(traced)
    found = list(map(_typed, getattr(traced, "consts", ()), jaxpr.constvars))
    for step in jaxpr.eqns:
        found += _literals(step.invars)
        for body in itertools.chain(*bodies_of(step).values()):
            found += numbers_of(body)
    return found + _literals(jaxpr.outvars)


def without_arrays(traced: Trace) -> Trace:
    """Returns a trace that takes its captured arrays as its first inputs, and keeps none alive."""
    jaxpr = bare_of(traced)
    names = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=names, **({"consts": []} if jaxpr is traced else {}))


def evaluate_with(traced: Trace, numbers: Sequence[Any], *inputs: Any) -> list[Any]:
    """Returns the outputs of a trace. `numbers` has `None` at each place that keeps its own."""
    jaxpr, left = bare_of(traced), iter(numbers)
    captured = [_next_or(left, each) for each in getattr(traced, "consts", ())]
    values = dict(zip(jaxpr.constvars, captured, strict=True))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atoms: Any) -> list[Any]:
        return [_next_or(left, x.val) if isinstance(x, core.Literal) else values[x] for x in atoms]

    for step in jaxpr.eqns:
        given, bodies = read(step.invars), list(itertools.chain(*bodies_of(step).values()))
        inner = [[next(left) for _ in numbers_of(body)] for body in bodies]
        with step.ctx.manager:
            if any(each is not None for each in itertools.chain(*inner)):
                pairs = zip(bodies, inner, strict=True)
                functions = [functools.partial(evaluate_with, *pair) for pair in pairs]
                found = through_bodies(step, functions, given)
            else:
                found = step.primitive.bind(*given, **step.primitive.get_bind_params(step.params))
        outputs = found if step.primitive.multiple_results else [found]
        values |= zip(step.outvars, outputs, strict=True)
    return read(jaxpr.outvars)


def through_bodies(step: core.JaxprEqn, bodies: list[Any], given: list[Any]) -> list[Any]:
    """Returns the outputs of a call, a branch or a loop that has these functions for its bodies."""
    name, settings = step.primitive.name, step.params
    if name == "jit":
        return bodies[0](*given)
    if name == "cond":
        return lax.switch(given[0], bodies, *given[1:])
    if name == "while":
        first, second = itertools.accumulate([settings["cond_nconsts"], settings["body_nconsts"]])
        return lax.while_loop(
            lambda carry: bodies[0](*given[:first], *carry)[0],
            lambda carry: bodies[1](*given[first:second], *carry),
            given[second:],
        )

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    body = bare_of(settings["jaxpr"])
    carried, whole = unstacked(step.outvars, body.outvars), unstacked(step.invars, body.invars)

    def trip(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*given[: whole - carried], *carry, *sliced)
        return outputs[:carried], outputs[carried:]

    options = {each: settings[each] for each in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(trip, given[whole - carried : whole], given[whole:], **options)
    return [*carry, *stacks]


def _next_or(numbers: Iterator[Any], own: Any) -> Any:
    return own if (number := next(numbers)) is None else number


def _literals(atoms: Any) -> list[Any]:
    return [_typed(each.val, each) for each in atoms if isinstance(each, core.Literal)]


def _typed(number: Any, atom: Any) -> Any:
    return number if isinstance(number, jax.Array) else np.asarray(number, atom.aval.dtype)
