"""The guarantees of the paper's Sections 3 and 4, as functions of plain numbers.

`lipschitz` is L, `sigma` is σ, and `initial_gap` is D_f = f(x₁) − inf f. `lower` and `upper` are m
and M, which bound the eigenvalues of B⁻¹ + ζI. `d_tilde` is D̃, which may be any positive number.
"""

from sqnjax.theory._bounds import (
    batch_size_for_budget,
    budget_bound,
    budget_for_epsilon,
    constant_step,
    eigenvalue_bounds,
    gradient_bound,
    iterate_probabilities,
    total_sfo_calls,
)
from sqnjax.theory._estimates import estimate_lipschitz, estimate_sigma
from sqnjax.theory._plan import Plan, plan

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
