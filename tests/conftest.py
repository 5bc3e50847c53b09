import gc
import os
import signal
from importlib import metadata

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The suite's time goes into compiling small programs, not into running them.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
if metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
    flags = [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking,"
        "simplify-while-loops,while-loop-trip-count-annotator",
    ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))

import hypothesis
import jax
import pytest

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
gc.set_threshold(200_000)  # tracing makes so many objects that the usual rate wastes much time

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def optimized():
    """For a test whose time goes into running its programs."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def frozen_heap():
    """With this, `gc.collect` skips the millions of objects that earlier tests left."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def compilations():
    """A list that gains the name of each program that XLA compiles."""
    names = []

    def listen(event, _seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
