"""`minimize_expectation` on the instances of the paper's tables, beside our runs of its methods."""

import csv
from typing import Any

import jax
import numpy as np

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from experiments.harness.records import RESULTS
from sqnjax.paper._protocols import TableSettings, quadratic_instance, svm_instance
from sqnjax.paper._tables import SPECTRA

SEEDS, BUDGET = 5, 50_000


def saved(table: str, **cell: Any) -> list[dict[str, str]]:
    with (RESULTS / "paper" / f"{table}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [row for row in rows if all(row[name] == str(value) for name, value in cell.items())]


def quadratic_row(n: int, spectrum: str) -> dict[str, Any]:
    problem, runs_key = quadratic_instance(n, spectrum, TableSettings())
    within = jax.jit(problem.within(0.01))
    fits = [
        sqnjax.minimize_expectation(
            problem, key=key, max_sfo_calls=BUDGET, callback=lambda fit: within(fit.params)
        )
        for key in jax.random.split(runs_key, SEEDS)
    ]
    best = min(saved("table1", n=n, spectrum=spectrum), key=lambda row: float(row["sfo_calls"]))
    return {
        "n": n,
        "Spectrum": spectrum,
        "Met the rule": f"{sum(bool(within(fit.params)) for fit in fits)} of {SEEDS}",
        "Mean calls": f"{np.mean([fit.sfo_calls for fit in fits]):,.0f}",
        "The best of the paper's methods": f"{float(best['sfo_calls']):,.0f} ({best['method']})",
    }


def svm_row(n: int, budget: int) -> dict[str, Any]:
    instance = svm_instance(n, TableSettings())
    found = [
        sqnjax.minimize_expectation(instance.problem, key=key, max_sfo_calls=budget).params
        for key in jax.random.split(instance.runs_key, SEEDS)
    ]
    norm, error = (
        jax.jit(type(instance).squared_gradient_norm),
        jax.jit(type(instance.problem).error),
    )
    rows = saved("table2", n=n, budget=budget)

    def best(column: str) -> str:
        row = min(rows, key=lambda row: float(row[column]))
        return f"{float(row[column]):.3g} ({row['method']})"

    errors = [error(instance.problem, x, instance.test_set) for x in found]
    return {
        "n": n,
        "Budget": f"{budget:,}",
        "Mean ‖∇f‖²": f"{np.mean([norm(instance, x) for x in found]):.3g}",
        "The paper's best": best("mean"),
        "Error, %": f"{100 * np.mean(errors):.3g}",
        "Its best": best("error_percent"),
    }


def main() -> None:
    use_float64()
    rows = [quadratic_row(n, spectrum) for spectrum in SPECTRA for n in (500, 1000, 5000)]
    publish("untuned_table1", rows, with_machine=False)
    rows = [svm_row(n, budget) for n in (500, 1000, 2000) for budget in (2500, 5000, 10000, 20000)]
    publish("untuned_table2", rows, with_machine=False)


if __name__ == "__main__":
    main()
