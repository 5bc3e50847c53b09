"""Why does Table 3 not come out? The share of BB steps under other readings of the experiment."""

from collections.abc import Callable
from typing import Any

import jax

import sqnjax
from experiments import common
from sqnjax.curvature import CurvatureModel, barzilai_borwein
from sqnjax.paper._protocols import Settings, svm_instance
from sqnjax.paper._tables import TABLES, Cell

CELLS = [(500, 2500), (500, 20000), (2000, 2500), (2000, 20000)]


def with_y(change: Callable[[jax.Array, jax.Array], jax.Array]) -> CurvatureModel:
    model = barzilai_borwein()
    return model._replace(absorb=lambda state, s, y: model.absorb(state, s, change(s, y)))


def needing(threshold: float) -> CurvatureModel:
    return with_y(lambda s, y: y * (s @ y > threshold))


READINGS: dict[str, tuple[Any, CurvatureModel]] = {
    "as stated": ("rsg", barzilai_borwein()),
    "the short BB step": ("rsg", barzilai_borwein(variant="short")),
    "features and start as in the text": ("text", barzilai_borwein()),
    "y without the penalty's gradient": ("rsg", with_y(lambda s, y: y - 0.02 * s)),
    "BB only if sᵀy > 1e-8": ("rsg", needing(1e-8)),
    "BB only if sᵀy > 1e-6": ("rsg", needing(1e-6)),
    "BB only if sᵀy > 1e-5": ("rsg", needing(1e-5)),
    "BB only if sᵀy > 1e-4": ("rsg", needing(1e-4)),
}


def bb_percent(n: int, budget: int, protocol: Any, model: CurvatureModel) -> float:
    instance = svm_instance(n, Settings(svm_protocol=protocol))
    tx = sqnjax.quasi_newton(model, instance.constants.step_size(budget), cycle_length=5)
    options = {"num_runs": 20, "max_sfo_calls": budget, "output": sqnjax.RandomIterate()}
    counts = sqnjax.run(instance.problem, tx, key=instance.runs_key, **options).diagnostics
    return 100 * float(counts.bb_steps.sum() / counts.pairs.sum())


def main() -> None:
    common.configure()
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
    common.publish("bb_share", rows)


if __name__ == "__main__":
    main()
