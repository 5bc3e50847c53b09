"""Full Gaussians for regressions with a year beside the intercept, after 100,000 draws.

The optimum is that of `minimize` on 512 fixed draws whose mean and covariance are made exact.
"""

import warnings

import jax
import numpy as np

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from experiments.problems import posteriors, tables

DRAWS, SEEDS = 100_000, 3


def row(name: str) -> dict[str, str]:
    problem, model = posteriors.problem(name, "full"), posteriors.WITH_A_YEAR[name]
    evaluate, fixed = posteriors.evaluator(problem), posteriors.exact_draws(problem, 512)
    best = evaluate(sqnjax.minimize(problem.loss, problem.init(None), fixed).params)
    fits = [
        sqnjax.minimize_expectation(problem, key=jax.random.key(seed), max_sfo_calls=DRAWS)
        for seed in range(SEEDS)
    ]
    x = tables.design(model.formula, tables.frame(model.package, name))[0]
    return {
        "Table": name,
        "Condition number of XᵀX": f"{np.linalg.cond(x) ** 2:.0e}",
        "Nats short, by seed": ", ".join(f"{evaluate(fit.params) - best:.3f}" for fit in fits),
    }


if __name__ == "__main__":
    use_float64()
    warnings.simplefilter("ignore", RuntimeWarning)
    publish("raw_posteriors", list(map(row, posteriors.WITH_A_YEAR)), with_machine=False)
