"""Turns the bounds into settings for `run`."""

import math
import warnings
from typing import Any, Literal, NamedTuple

import jax
import optax

from sqnjax import curvature
from sqnjax.core import _checks
from sqnjax.curvature import Bounds
from sqnjax.runs._problem import as_problem
from sqnjax.runs._selection import RandomIterate
from sqnjax.theory._bounds import (
    batch_size_for_budget,
    budget_for_epsilon,
    constant_step,
    descent_constant,
    eigenvalue_bounds,
)
from sqnjax.theory._estimates import estimate_first_loss, estimate_lipschitz, estimate_sigma
from sqnjax.transforms._quasi_newton import quasi_newton

_MOST_PRACTICAL_CALLS = 10**9


class Plan(NamedTuple):
    """Settings with a guarantee.

    Attributes:
        settings: Keyword arguments for [`run`][sqnjax.run]: `optimizer`, `batch_size`, `max_steps`
            and `output`.
        step_size: The constant α.
        sfo_calls: The most oracle calls in a run, curvature included.
        bound: The bound on E‖∇f(x_R)‖², which holds if the constants do.
        constants: The constants used, as keyword arguments for `gradient_bound`.
    """

    settings: dict[str, Any]
    step_size: float
    sfo_calls: int
    bound: float
    constants: dict[str, float]


def plan(
    problem: Any,
    method: Literal["rsg", "rsdbfgs", "rscbb"],
    *,
    key: jax.Array,
    epsilon: float | None = None,
    max_sfo_calls: int | None = None,
    lipschitz: float | None = None,
    sigma: float | None = None,
    initial_gap: float | None = None,
    **hyperparameters: Any,
) -> Plan:
    """Picks the step, batch size and step count that Corollaries 3.2 to 3.4 call for.

    D̃ is set to 4M²D_f / (Lm²), which makes the bound smallest. A plan of over 10⁹ calls gives a
    `RuntimeWarning`.

    Args:
        problem: A [`Problem`][sqnjax.Problem].
        method: The method to plan for.
        key: A JAX random key, for the constants that are left to be estimated.
        epsilon: The target for E‖∇f(x_R)‖².
        max_sfo_calls: In place of `epsilon`, the calls to spend, curvature included.
        lipschitz: L. The default is `estimate_lipschitz`.
        sigma: σ. The default is `estimate_sigma`.
        initial_gap: D_f. The default is the loss at the start, so it assumes a loss of 0 or more.
        **hyperparameters: `zeta`, `cycle_length` and the arguments of the method's curvature
            model. They default to the paper's, for which the guaranteed step is tiny.

    Returns:
        A [`Plan`][sqnjax.theory.Plan], for `sqnjax.run(problem, key=key, **plan.settings)`.
    """
    if (epsilon is None) == (max_sfo_calls is None):
        raise ValueError("Pass either epsilon or max_sfo_calls, and not both.")
    make_optimizer, (lower, upper), cycle = _method(method, **hyperparameters)
    lipschitz = estimate_lipschitz(problem, key=key) if lipschitz is None else lipschitz
    sigma = estimate_sigma(problem, key=key) if sigma is None else sigma
    gap = _default_gap(problem, key) if initial_gap is None else initial_gap
    gap = _checks.positive("initial_gap", gap)
    step = constant_step(lipschitz=lipschitz, lower=lower, upper=upper)
    constants = {
        "lipschitz": lipschitz,
        "lower": lower,
        "upper": upper,
        "sigma": sigma,
        "initial_gap": gap,
    }
    descent = descent_constant(lipschitz, lower, upper, gap)
    d_tilde = descent / lipschitz**2

    if epsilon is not None:
        budget = budget_for_epsilon(epsilon, d_tilde=d_tilde, **constants)
    else:
        calls = _checks.whole("max_sfo_calls", max_sfo_calls, least=2)
        budget = calls * cycle // (cycle + 1) if cycle else calls
    batch = batch_size_for_budget(budget, lipschitz=lipschitz, sigma=sigma, d_tilde=d_tilde)
    steps = budget // batch if epsilon is None else -(-budget // batch)
    calls = batch * (steps + (steps // cycle if cycle else 0))
    if calls > _MOST_PRACTICAL_CALLS:
        warnings.warn(
            f"This plan takes {calls:.1e} oracle calls, with steps of {step:.1e}: too many to run. "
            f"Ask for less, or bring M/m = {upper / lower:.1e} nearer to 1 with a larger delta and "
            "zeta, or a narrower range of lambda.",
            RuntimeWarning,
            stacklevel=2,
        )
    settings = {"optimizer": make_optimizer(step), "batch_size": batch, "max_steps": steps}
    bound = descent / (2 * steps) + sigma**2 / batch  # This is Corollary 3.2.
    return Plan(settings | {"output": RandomIterate()}, step, calls, bound, constants)


def _method(name: str, **hyperparameters: Any) -> tuple[Any, Any, int | None]:
    """Returns a named method's optimizer factory, its eigenvalue bounds, and its cycle length.

    The bounds are the paper's m and M. A cycle is the steps from one secant pair to the next, and
    is `None` for SGD, which has no pairs.
    """
    if name == "rsg":
        if hyperparameters:
            raise TypeError(f"rsg has no hyperparameters. Drop {', '.join(hyperparameters)}.")
        return optax.sgd, Bounds(1.0, 1.0), None
    if name not in ("rsdbfgs", "rscbb"):
        raise ValueError(f"method is {name!r}. Pass 'rsg', 'rsdbfgs' or 'rscbb'.")
    dense = name == "rsdbfgs"
    zeta = hyperparameters.pop("zeta", 1e-4 if dense else 0.0)
    cycle = _checks.whole("cycle_length", hyperparameters.pop("cycle_length", 1 if dense else 5))
    model = (curvature.damped_bfgs if dense else curvature.barzilai_borwein)(**hyperparameters)
    bounds = eigenvalue_bounds(model, zeta=zeta)
    return lambda step: quasi_newton(model, step, zeta=zeta, cycle_length=cycle), bounds, cycle


def _default_gap(problem: Any, key: jax.Array) -> float:
    problem = as_problem(problem)
    gap = math.nan if problem.loss is None else estimate_first_loss(problem, key)
    if not 0 < gap < math.inf:
        raise ValueError(
            "There is no positive loss at the start to bound f(x₁) − inf f. Pass initial_gap."
        )
    return gap
