"""The paper's theorems and corollaries, one function each."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sqnjax.core import _checks
from sqnjax.curvature import Bounds, CurvatureModel

_ROUND_OFF = 1e-12


def eigenvalue_bounds(model: CurvatureModel, *, zeta: float = 0.0) -> Bounds:
    """Returns the paper's m and M, for a curvature model and a constant ζ.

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
    """Returns the step m / (LM²) of Corollary 3.2. No step may exceed twice this."""
    lower, upper = _checks.positive("lower", lower), _checks.positive("upper", upper)
    if lower > upper:
        raise ValueError(f"lower ({lower:g}) is above upper ({upper:g}). Swap them.")
    return lower / (_checks.positive("lipschitz", lipschitz) * upper**2)


def iterate_probabilities(
    step_sizes: ArrayLike, *, lipschitz: float, lower: float, upper: float
) -> np.ndarray:
    """Returns Theorem 3.1's distribution of R: P_R(k) ∝ mα_k − LM²α_k²/2.

    Pass it to [`RandomIterate`][sqnjax.RandomIterate].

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
    """Returns Theorem 3.1's bound on E‖∇f(x_R)‖². `batch_sizes` is one number, or one per step.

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
    """Returns the batch size of Corollary 3.3, for `budget` calls not counting curvature."""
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
    """Returns Corollary 3.3's bound on E‖∇f(x_R)‖², at the constant step and its batch size."""
    budget = _checks.whole("budget", budget)
    descent = descent_constant(lipschitz, lower, upper, initial_gap)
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
    """Returns the calls, not counting curvature, that give E‖∇f(x_R)‖² ≤ ε by Corollary 3.4."""
    epsilon = _checks.positive("epsilon", epsilon)
    c2 = descent_constant(lipschitz, lower, upper, initial_gap)
    ratio = _ideal_batch(1, lipschitz, sigma, d_tilde)
    c1 = c2 * ratio + sigma * lipschitz * math.sqrt(d_tilde)
    return math.ceil(max(c1**2 / epsilon**2 + 4 * c2 / epsilon, ratio**2, 1))


def total_sfo_calls(budget: int, *, cycle_length: int = 1) -> int:
    """Returns the calls with curvature: 2N̄ for SDBFGS, or ⌈(1 + q)N̄ / q⌉ for SCBB.

    These are Theorems 4.1 and 4.2.
    """
    budget = _checks.whole("budget", budget)
    return budget - (-budget // _checks.whole("cycle_length", cycle_length))


def _descent_weights(
    step_sizes: ArrayLike, lipschitz: float, lower: float, upper: float
) -> np.ndarray:
    """Returns mα_k − LM²α_k²/2 for each step."""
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


def descent_constant(lipschitz: float, lower: float, upper: float, initial_gap: float) -> float:
    """Returns C₂ = 4LM²D_f / m²."""
    step = constant_step(lipschitz=lipschitz, lower=lower, upper=upper)
    return 4 * _checks.positive("initial_gap", initial_gap, or_zero=True) / (lower * step)


def _ideal_batch(budget: int, lipschitz: float, sigma: float, d_tilde: float) -> float:
    sigma = _checks.positive("sigma", sigma, or_zero=True)
    ratio = sigma / _checks.positive("lipschitz", lipschitz)
    return ratio * math.sqrt(budget / _checks.positive("d_tilde", d_tilde))
