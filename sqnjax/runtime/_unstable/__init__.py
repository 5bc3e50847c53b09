"""Our uses of jaxprs, names of primitives, trace state and memory analysis, which JAX may change.

Nothing outside this module looks inside those. tests/runtime/test_unstable.py fails when JAX
changes them.
"""

from sqnjax.runtime._unstable.digests import (
    Description,
    describe,
    describe_code,
    describe_with_derivatives,
    digest_of,
)
from sqnjax.runtime._unstable.integers import Span, inputs_that_may_wrap
from sqnjax.runtime._unstable.marks import evaluate_and_count, marked
from sqnjax.runtime._unstable.numbers import evaluate_with, numbers_of, without_arrays
from sqnjax.runtime._unstable.traces import (
    Trace,
    array_sizes,
    calls_the_host,
    can_compile,
    evaluate,
    has_forward_mode,
    has_started_jax,
    inputs_of,
    is_plain_arithmetic,
    is_tracing,
    known_values,
    largest_array,
    may_lack_forward_mode,
    may_lack_reverse_mode,
    meshes_in,
    operations,
    outside_transformations,
    reads_last_inputs,
    split_constants,
    trace,
    work,
    working_bytes,
)
