"""Marks in a trace, and how many of them a run of it passes, through any branches and loops.

A mark is a `reduce_precision` to more bits than any float has. That changes nothing and is linear,
so JAX carries it through derivatives and `vmap`, where one mark becomes an array of them.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from sqnjax.runtime._unstable.numbers import bodies_of, through_bodies
from sqnjax.runtime._unstable.traces import Trace, bare_of, equations

_EXPONENT_BITS, _MANTISSA_BITS = 77, 1000  # The mantissa's further bits hold a mark's weight.


def marked(number: jax.Array, weight: int) -> jax.Array:
    return jax.lax.reduce_precision(number, _EXPONENT_BITS, _MANTISSA_BITS + weight)


def evaluate_and_count(traced: Trace, *inputs: Any) -> list[Any]:
    """Returns the outputs of a trace, followed by the total weight of the marks that it passed."""
    jaxpr, count = bare_of(traced), jnp.int32(0)
    values = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atoms: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in atoms]

    for step in jaxpr.eqns:
        with step.ctx.manager:
            *outputs, passed = _step_and_count(step, read(step.invars))
        values |= zip(step.outvars, outputs, strict=True)
        count += passed
    return [*read(jaxpr.outvars), count]


def _step_and_count(step: core.JaxprEqn, given: list[Any]) -> list[Any]:
    if weight := _weight(step):
        return [*given, weight]
    inner = [x for body in core.jaxprs_in_params(step.params) for x in equations(body)]
    if not any(map(_weight, inner)):
        found = step.primitive.bind(*given, **step.primitive.get_bind_params(step.params))
        return [*(found if step.primitive.multiple_results else [found]), 0]
    traces = list(itertools.chain(*bodies_of(step).values()))
    bodies: list[Any] = [functools.partial(evaluate_and_count, each) for each in traces]
    if step.primitive.name in ("checkpoint", "remat2"):
        return evaluate_and_count(step.params["jaxpr"], *given)
    if not bodies or (step.primitive.name == "while" and any(map(_weight, equations(traces[0])))):
        raise ValueError(
            f"The optimizer differentiates value_fn inside `{step.primitive.name}`, where its "
            "gradients cannot be counted. Take them outside it, or in the body of a loop."
        )
    if step.primitive.name == "while":
        going, body = bodies

        def trip(*carry: Any) -> list[Any]:
            *outputs, passed = body(*carry[:-1])
            return [*outputs, carry[-1] + passed]

        return through_bodies(step, [lambda *x: going(*x[:-1]), trip], [*given, jnp.int32(0)])
    *outputs, passed = through_bodies(step, bodies, given)
    return [*outputs, passed.sum(dtype=jnp.int32)]


def _weight(step: core.JaxprEqn) -> int:
    if step.params.get("exponent_bits") != _EXPONENT_BITS:
        return 0
    made: Any = step.outvars[0].aval
    return (step.params["mantissa_bits"] - _MANTISSA_BITS) * made.size
