"""What two-phase selection does to Table 2's first cell, at the same 2,500 calls in all."""

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from sqnjax.paper._protocols import OPTIMIZERS, TableSettings, svm_instance
from sqnjax.paper._tables import SVM_METHODS

BUDGET, CANDIDATES, SAMPLES, RUNS = 2500, 5, 100, 40
TRAINING = BUDGET - CANDIDATES * SAMPLES
# Each output comes with the calls in one of its runs, from which the step size is set.
OUTPUTS = {
    "one random iterate": (sqnjax.RandomIterate(), BUDGET),
    "best of 5 along one run": (
        sqnjax.RandomIterate(num_candidates=CANDIDATES, num_samples=SAMPLES),
        TRAINING,
    ),
    "best of 5 separate runs": (
        sqnjax.RandomIterate(num_candidates=CANDIDATES, num_samples=SAMPLES, separate_runs=True),
        TRAINING // CANDIDATES,
    ),
}


def main() -> None:
    use_float64()
    instance, rows = svm_instance(500, TableSettings()), []
    for name, (output, calls) in OUTPUTS.items():
        step = float(instance.constants.step_size(calls))
        comparison = sqnjax.compare(
            instance.problem,
            {method: OPTIMIZERS[method](step) for method in SVM_METHODS},
            metric=instance.squared_gradient_norm,
            key=instance.runs_key,
            num_runs=RUNS,
            max_sfo_calls=BUDGET,
            output=output,
        )
        for row in comparison.table:
            figures = {
                column.title(): f"{row[column]:.2g}" for column in ("mean", "median", "variance")
            }
            labels = {"Method": row["optimizer"].upper(), "Output": name}
            rows.append(labels | figures | {"Mean calls used": f"{row['sfo_calls']:.0f}"})
    publish("two_phase", sorted(rows, key=lambda row: SVM_METHODS.index(row["Method"].lower())))


if __name__ == "__main__":
    main()
