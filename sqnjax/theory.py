"""The guarantees of the paper's Sections 3 and 4, as functions of plain numbers.

`lipschitz` is L, `sigma` is σ, and `initial_gap` is D_f = f(x₁) − inf f. `lower` and `upper` are m
and M, which bound the eigenvalues of B⁻¹ + ζI. `d_tilde` is D̃, which may be any positive number.
"""

import math
import warnings
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from sqnjax import _checks, curvature
from sqnjax.curvature import Bounds, CurvatureModel
from sqnjax.runs._estimates import estimate_first_loss, estimate_lipschitz, estimate_sigma
from sqnjax.runs._problem import as_problem
from sqnjax.runs._selection import RandomIterate
from sqnjax.transforms._quasi_newton import quasi_newton

__all__ = [
    "Plan",
    "batch_size_for_budget",
    "budget_bound",
    "budget_for_epsilon",
    "constant_step",
    "eigenvalue_bounds",
    "estimate_lipschitz",
    "estimate_sigma",
    "gradient_bound",
    "iterate_probabilities",
    "plan",
    "total_sfo_calls",
]

_ROUND_OFF = 1e-12
_MOST_PRACTICAL_CALLS = 10**9


def eigenvalue_bounds(model: CurvatureModel, *, zeta: float = 0.0) -> Bounds:
    """m and M for a curvature model and a constant ζ.

    Examples:
        >>> sqnjax.theory.eigenvalue_bounds(sqnjax.curvature.damped_bfgs(delta=0.5), zeta=1.0)
        Bounds(lower=1.0, upper=3.0)
    """
    zeta = _checks.positive("zeta", zeta, or_zero=True)
    if model.bounds is None:
        raise ValueError(
            "This model has no bounds on B⁻¹ that hold for every objective. "
            "Use damped_bfgs or barzilai_borwein, or set `bounds` on your own model."
        )
    if model.bounds.lower + zeta <= 0:
        raise ValueError("This model's B can grow without limit, so m = ζ. Pass a zeta above 0.")
    return Bounds(model.bounds.lower + zeta, model.bounds.upper + zeta)


def constant_step(*, lipschitz: float, lower: float, upper: float) -> float:
    """The step m / (LM²) of Corollary 3.2. No step may exceed twice this."""
    lower, upper = _checks.positive("lower", lower), _checks.positive("upper", upper)
    if lower > upper:
        raise ValueError(f"lower ({lower:g}) is above upper ({upper:g}). Swap them.")
    return lower / (_checks.positive("lipschitz", lipschitz) * upper**2)


def iterate_probabilities(
    step_sizes: ArrayLike, *, lipschitz: float, lower: float, upper: float
) -> np.ndarray:
    """P_R of Theorem 3.1, for [`RandomIterate`][sqnjax.RandomIterate]: P_R(k) ∝ mα_k − LM²α_k²/2.

    Raises:
        ValueError: If a step is above 2m / (LM²), or all are at that limit.

    Examples:
        >>> sqnjax.theory.iterate_probabilities([1, 0.5, 2], lipschitz=1, lower=1, upper=1).round(3)
        array([0.571, 0.429, 0.   ])
    """
    weights = _descent_weights(step_sizes, lipschitz, lower, upper)
    return weights / weights.sum()


def gradient_bound(
    step_sizes: ArrayLike,
    batch_sizes: ArrayLike,
    *,
    lipschitz: float,
    lower: float,
    upper: float,
    sigma: float,
    initial_gap: float,
) -> float:
    """Theorem 3.1's bound on E‖∇f(x_R)‖². `batch_sizes` is one number, or one per step.

    Raises:
        ValueError: If a step is above 2m / (LM²), or all are at that limit.

    Examples:
        >>> constants = dict(lipschitz=1, lower=1, upper=1, sigma=2, initial_gap=5)
        >>> sqnjax.theory.gradient_bound([1.0] * 100, 10, **constants)
        0.5
    """
    weights = _descent_weights(step_sizes, lipschitz, lower, upper)
    batches = np.asarray(batch_sizes, np.float64)
    if batches.shape not in ((), weights.shape) or not (batches >= 1).all():
        raise ValueError(f"batch_sizes must be one size or {len(weights)} sizes, each 1 or more.")
    sigma = _checks.positive("sigma", sigma, or_zero=True)
    gap = _checks.positive("initial_gap", initial_gap, or_zero=True)
    noise = math.fsum(np.asarray(step_sizes, np.float64) ** 2 / batches)
    return float((gap + lipschitz * upper**2 * sigma**2 / 2 * noise) / weights.sum())


def batch_size_for_budget(budget: int, *, lipschitz: float, sigma: float, d_tilde: float) -> int:
    """The batch size of Corollary 3.3, for `budget` calls not counting curvature."""
    budget = _checks.whole("budget", budget)
    return math.ceil(min(budget, max(1, _ideal_batch(budget, lipschitz, sigma, d_tilde))))


def budget_bound(
    budget: int,
    *,
    lipschitz: float,
    lower: float,
    upper: float,
    sigma: float,
    initial_gap: float,
    d_tilde: float,
) -> float:
    """Corollary 3.3's bound on E‖∇f(x_R)‖², at the constant step and that batch size."""
    budget = _checks.whole("budget", budget)
    descent = _descent_constant(lipschitz, lower, upper, initial_gap)
    batch = _ideal_batch(budget, lipschitz, sigma, d_tilde)
    noise = max(sigma**2 / budget, sigma * lipschitz * math.sqrt(d_tilde / budget))
    return descent / budget * (1 + batch) + noise


def budget_for_epsilon(
    epsilon: float,
    *,
    lipschitz: float,
    lower: float,
    upper: float,
    sigma: float,
    initial_gap: float,
    d_tilde: float,
) -> int:
    """The calls, not counting curvature, that give E‖∇f(x_R)‖² ≤ ε by Corollary 3.4."""
    epsilon = _checks.positive("epsilon", epsilon)
    c2 = _descent_constant(lipschitz, lower, upper, initial_gap)
    ratio = _ideal_batch(1, lipschitz, sigma, d_tilde)
    c1 = c2 * ratio + sigma * lipschitz * math.sqrt(d_tilde)
    return math.ceil(max(c1**2 / epsilon**2 + 4 * c2 / epsilon, ratio**2, 1))


def total_sfo_calls(budget: int, *, cycle_length: int = 1) -> int:
    """The calls with curvature: 2N̄ for SDBFGS (Theorem 4.1), or ⌈(1 + q)N̄ / q⌉ for SCBB (4.2)."""
    budget = _checks.whole("budget", budget)
    return budget - (-budget // _checks.whole("cycle_length", cycle_length))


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
    gap = (
        _default_gap(problem, key)
        if initial_gap is None
        else _checks.positive("initial_gap", initial_gap)
    )
    step = constant_step(lipschitz=lipschitz, lower=lower, upper=upper)
    constants = {
        "lipschitz": lipschitz,
        "lower": lower,
        "upper": upper,
        "sigma": sigma,
        "initial_gap": gap,
    }
    descent = _descent_constant(lipschitz, lower, upper, gap)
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
    bound = descent / (2 * steps) + sigma**2 / batch  # Corollary 3.2
    return Plan(settings | {"output": RandomIterate()}, step, calls, bound, constants)


def _method(name: str, **hyperparameters: Any) -> tuple[Any, Any, int | None]:
    """A function from the step to the optimizer, m and M, and the steps per extra gradient."""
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


def _descent_weights(
    step_sizes: ArrayLike, lipschitz: float, lower: float, upper: float
) -> np.ndarray:
    """mα_k − LM²α_k²/2"""
    limit = 2 * constant_step(lipschitz=lipschitz, lower=lower, upper=upper)
    steps = np.asarray(step_sizes)
    if steps.ndim != 1 or not steps.size or steps.dtype.kind not in "iuf" or not (steps > 0).all():
        raise ValueError("step_sizes must be a list of positive numbers, one for each step.")
    tolerance = max(_ROUND_OFF, float(np.finfo(np.result_type(steps, np.float32)).eps))
    room = 1 - steps.astype(np.float64) / limit
    if room.min() < -tolerance:
        raise ValueError(
            f"step_sizes[{room.argmin()}] is {steps.max():g}, above the limit "
            f"2m/(LM²) = {limit:g}. Take smaller steps."
        )
    if room.max() <= tolerance:
        raise ValueError(
            f"Every step is at the limit 2m/(LM²) = {limit:g}. Make at least one smaller."
        )
    return lower * steps * np.maximum(room, 0)


def _descent_constant(lipschitz: float, lower: float, upper: float, initial_gap: float) -> float:
    """C₂ = 4LM²D_f / m²"""
    step = constant_step(lipschitz=lipschitz, lower=lower, upper=upper)
    return 4 * _checks.positive("initial_gap", initial_gap, or_zero=True) / (lower * step)


def _ideal_batch(budget: int, lipschitz: float, sigma: float, d_tilde: float) -> float:
    ratio = _checks.positive("sigma", sigma, or_zero=True) / _checks.positive(
        "lipschitz", lipschitz
    )
    return ratio * math.sqrt(budget / _checks.positive("d_tilde", d_tilde))
