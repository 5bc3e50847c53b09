"""Chooses the method and the first sample's size for one call of `minimize_expectation`."""

from typing import Any

import jax

from sqnjax.fitting.engine import Limits, Method, Watch
from sqnjax.fitting.methods._in_turn import InTurn
from sqnjax.fitting.methods.on_draws._gauss_newton import GaussNewtonOnDraws
from sqnjax.fitting.methods.on_draws._sampled import SampledMethod, first_size
from sqnjax.fitting.objective import FlatLoss, OnDraws
from sqnjax.steps._choice import has_layers


def method_for(
    problem: Any, blank: FlatLoss, key: jax.Array, limits: Limits, watch: Watch
) -> Method:
    """Returns the method. A resumed fit keeps its samples and its method, whatever its budget."""
    saved = watch.checkpoint.plan if watch.checkpoint else {}
    parameters, budget = blank.layout.size, int(limits.max_sfo_calls)
    size = saved.get("first sample", first_size(parameters, budget))
    draws = OnDraws.of(problem, blank, key, watch.mesh, least=size)
    is_layered = bool(saved.get("layers")) if saved else has_layers(blank.layout)
    method: Method = SampledMethod(draws, limits, size, is_layered)
    first = None
    if draws.loss.has_residuals and watch.mesh is None and (not saved or saved.get("Gauss-Newton")):
        first = GaussNewtonOnDraws.of(draws, limits, saved.get("Gauss-Newton"))
    if watch.checkpoint:
        settings = {"first sample": size, "Gauss-Newton": first and first.size}
        settings["layers"] = is_layered or None
        watch.checkpoint.plan = blank.description() | settings
    return method if first is None else InTurn(draws, limits, first, method)
