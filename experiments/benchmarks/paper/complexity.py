"""E‖∇f(x_R)‖² against the budget, beside the bound that gives O(ε⁻²) calls.

f(x) = Σ (1 + cos xᵢ) in four dimensions with Gaussian noise, so L = σ = 1 and inf f = 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish, save_plot

START = np.array([1.0, 1.5, -2.0, 0.5])
PROBLEM = sqnjax.Problem(
    init=lambda key: START,
    sample=lambda key, size: 0.5 * jax.random.normal(key, (size, 4)),
    loss=lambda x, noise: jnp.sum(1 + jnp.cos(x)) + noise.mean(axis=0) @ x,
)
CONSTANTS = {"lipschitz": 1.0, "sigma": 1.0, "initial_gap": np.sum(1 + np.cos(START))}
METHODS = {
    "rsg": {},
    "rsdbfgs": {"delta": 1.0, "zeta": 1.0},
    "rscbb": {"lambda_min": 0.8, "lambda_max": 1.6},
}
BUDGETS = [10**2, 10**3, 10**4, 10**5]


def squared_gradient(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sin(x) ** 2)


def main() -> None:
    use_float64()
    key = jax.random.key(0)
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax, rows = figure.subplots(), [{"Calls": f"{budget:,}"} for budget in BUDGETS]
    for method, options in METHODS.items():
        plans = [
            sqnjax.theory.plan(
                PROBLEM, method, key=key, max_sfo_calls=budget, **CONSTANTS, **options
            )
            for budget in BUDGETS
        ]
        runs = [sqnjax.run(PROBLEM, key=key, num_runs=2000, **plan.settings) for plan in plans]
        measured = [float(each.summary(squared_gradient).mean) for each in runs]
        (line,) = ax.loglog(BUDGETS, measured, "o-", label=method.upper())
        ax.loglog(
            BUDGETS, [plan.bound for plan in plans], "--", color=line.get_color(), label="its bound"
        )
        for row, value, plan in zip(rows, measured, plans, strict=True):
            row[f"{method.upper()} (bound)"] = f"{value:.2g} ({plan.bound:.2g})"
    ax.axhline(float(squared_gradient(START)), color="grey", linewidth=0.8, label="at the start")
    ax.set(xlabel="oracle calls, curvature included", ylabel="E‖∇f(x_R)‖² over 2,000 runs")
    ax.legend(fontsize="small", ncols=2)
    save_plot("complexity", figure)
    publish("complexity", rows)


if __name__ == "__main__":
    main()
