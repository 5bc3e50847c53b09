"""Why does Table 3 not come out? The share of BB steps under other readings of the experiment."""

from typing import Any

import jax

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from sqnjax.curvature import CurvatureModel, barzilai_borwein
from sqnjax.paper._protocols import TableSettings, svm_instance
from sqnjax.paper._tables import TABLES, Cell

CELLS = [(500, 2500), (500, 20000), (2000, 20000)]
LONG = barzilai_borwein()


def absorb_altered(threshold: float, penalty: float, state: Any, s: jax.Array, y: jax.Array) -> Any:
    y -= penalty * s
    return LONG.absorb(state, s, y * (s @ y > threshold))


def altered(*, threshold: float = 0.0, penalty: float = 0.0) -> CurvatureModel:
    return LONG._replace(absorb=jax.tree_util.Partial(absorb_altered, threshold, penalty))


READINGS: dict[str, tuple[Any, CurvatureModel]] = {
    "as stated": ("rsg", altered()),
    "the short BB step": ("rsg", barzilai_borwein(variant="short")),
    "y without the penalty's gradient": ("rsg", altered(penalty=0.02)),
    "BB only if sᵀy > 1e-6": ("rsg", altered(threshold=1e-6)),
    "BB only if sᵀy > 1e-5": ("rsg", altered(threshold=1e-5)),
    "BB only if sᵀy > 1e-4": ("rsg", altered(threshold=1e-4)),
    "features and start as in the text": ("text", altered()),
}


def bb_percent(n: int, budget: int, protocol: Any, model: CurvatureModel) -> float:
    instance = svm_instance(n, TableSettings(svm_protocol=protocol))
    tx = sqnjax.quasi_newton(model, instance.constants.step_size(budget), cycle_length=5)
    options = {"num_runs": 20, "max_sfo_calls": budget, "output": sqnjax.RandomIterate()}
    counts = sqnjax.run(instance.problem, tx, key=instance.runs_key, **options).diagnostics
    return 100 * float(counts.bb_steps.sum() / counts.pairs.sum())


def main() -> None:
    use_float64()
    rows = [{"Reading": name} for name in ["published", *READINGS]]
    for n, budget in CELLS:
        published = TABLES[2].published(Cell(n, None, budget, "rscbb"))
        assert published
        shares = [
            published["bb_percent"],
            *(bb_percent(n, budget, *each) for each in READINGS.values()),
        ]
        for row, share in zip(rows, shares, strict=True):
            row[f"n {n}, budget {budget}"] = f"{share:.0f}"
    publish("bb_share", rows)


if __name__ == "__main__":
    main()
