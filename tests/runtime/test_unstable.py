"""What we rely on inside JAX. If a release changes it, these say so."""

import ast
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqnjax
from sqnjax.runtime import _unstable
from sqnjax.runtime._traced import Traced

X = jnp.ones(3)


def traced(function, *arguments):
    return _unstable.trace(function, *arguments or (X,))[0]


def reverse_only(x):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (g,))
    return function(x)


def looped(x):
    return jax.lax.while_loop(lambda y: y.sum() < 9, lambda y: 2 * y, x)


def with_callback(x):
    return jax.pure_callback(np.sin, x, x)


def test_the_trace_state():
    seen = []
    jax.vmap(lambda x: seen.append((_unstable.is_tracing(), _unstable.known_values([x]))))(X)
    jax.grad(lambda x: seen.append(_unstable.known_values([x, 2])) or x)(1.0)
    assert (_unstable.is_tracing(), seen) == (False, [(True, None), [1.0, 2]])


def test_the_names_of_primitives():
    assert _unstable.operations(traced(lambda x: x @ x, jnp.ones((5, 5)))) == 125
    assert (
        _unstable.operations(traced(lambda x: jnp.convolve(x, x[:3], "valid"), jnp.ones(99)))
        > 3 * 97
    )
    assert _unstable.work(traced(jnp.sin)) < _unstable.work(traced(looped)) == np.inf
    assert _unstable.is_plain_arithmetic(traced(lambda x: (2 * x + 1)[1:].astype("float32")))
    assert not _unstable.is_plain_arithmetic(traced(jnp.sin))
    functions = jnp.sin, looped, reverse_only, with_callback
    assert [_unstable.may_lack_reverse_mode(traced(f)) for f in functions] == [
        False,
        True,
        False,
        True,
    ]
    assert [_unstable.has_forward_mode(f, X) for f in functions] == [True, True, False, False]
    assert _unstable.largest_array(traced(jax.jit(lambda x: jnp.outer(x, x).sum()))) == 72
    assert [_unstable.reads_last_inputs(traced(lambda a, b: -a, X, X), n) for n in (1, 2)] == [
        False,
        True,
    ]


def test_callbacks_and_a_users_rules_are_found_and_jaxs_own_are_not():
    functions = with_callback, reverse_only, jax.nn.relu
    found = [_unstable.describe(traced(each)) for each in functions]
    assert [(len(x.opaque), len(x.with_rules)) for x in found] == [(1, 0), (0, 1), (0, 0)]
    assert (
        _unstable.describe_with_derivatives(traced(reverse_only)).opaque == []
    )  # it could be read


@pytest.mark.parametrize("xp", [np, jnp])
def test_arrays_that_a_function_closes_over_come_out_as_constants(xp):
    def staged(array):
        return Traced.of(lambda x: x @ array, X)

    first, second = staged(xp.ones((3, 99))), staged(xp.zeros((3, 99)))
    assert (first.code, [each.shape for each in first.captured]) == (second.code, [(3, 99)])
    assert not Traced(second.captured, [], first.code)(X).any()


def test_the_memory_of_a_program_may_be_unknown():
    program = jax.jit(lambda x: jnp.sort(x @ x).sum()).lower(jnp.ones((99, 99))).compile()
    assert _unstable.working_bytes(program) >= 8 * 99**2
    assert _unstable.working_bytes(types.SimpleNamespace(memory_analysis=lambda: None)) == 0


def test_no_other_module_looks_inside_jax():
    inner = {
        "eqns",
        "primitive",
        "invars",
        "consts",
        "make_jaxpr",
        "memory_analysis",
        "eval_context",
    }
    for file in Path(sqnjax.__file__).parent.rglob("*.py"):
        nodes = [] if "_unstable" in file.parts else ast.walk(ast.parse(file.read_text("utf-8")))
        for node in nodes:
            assert getattr(node, "attr", None) not in inner, file
            assert not str(getattr(node, "module", "")).startswith(("jax.extend", "jax._src")), file
