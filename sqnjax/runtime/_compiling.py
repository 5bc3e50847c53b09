"""Options with which XLA compiles for a CPU in about a third of the time.

Elementwise work and random draws then run up to a third slower, and products of matrices no slower.
So they suit a program whose time goes to those products, or to the Python around it.
"""

from typing import Any

import jax
import jaxlib

from sqnjax.runtime._devices import platform

LIGHT = 1e6  # A program with fewer operations takes no longer than the Python that calls it.


def quick_options() -> dict[str, Any]:
    if platform() != "cpu":
        return {}
    options: dict[str, Any] = {}
    if not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 1
    if jaxlib.__version__.startswith("0.10."):  # XLA refuses an option that it does not know.
        options["xla_cpu_use_fusion_emitters"] = False
    return options
