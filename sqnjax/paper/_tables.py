"""The shape of the paper's three tables, and their published figures."""

import csv
import io
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any, NamedTuple

SPECTRA = ("0.1 1", "0.1 1 10", "0.1 1 10 100")
BUDGETS = (2500, 5000, 10000, 20000)
QUADRATIC_METHODS = ("sgd", "sgd-large-step", "res", "sdbfgs", "scbb")
SVM_METHODS = ("rsg", "rsdbfgs", "rscbb")


class Cell(NamedTuple):
    """One method on one instance. The quadratic has a spectrum, and the SVM a budget."""

    n: int
    spectrum: str | None
    budget: int | None
    method: str

    @property
    def name(self) -> str:
        instance = f"spectrum {self.spectrum}" if self.spectrum else f"budget {self.budget}"
        return f"{self.method}, n {self.n}, {instance}"

    def order(self) -> tuple[Any, ...]:
        """Returns a key that sorts cells as the paper does."""
        method = (QUADRATIC_METHODS + SVM_METHODS).index(self.method)
        return self.spectrum is None, self.spectrum or "", self.n, self.budget or 0, method


class PaperTable(NamedTuple):
    name: str
    title: str
    sizes: tuple[int, ...]
    methods: tuple[str, ...]
    labels: tuple[str, ...]
    figures: tuple[str, ...]  # These are the columns that the paper has too.
    extras: tuple[str, ...]

    def cells(self, sizes: Iterable[int], budgets: Sequence[int]) -> list[Cell]:
        instances: list[tuple[str | None, int | None]] = [(None, budget) for budget in budgets]
        if "spectrum" in self.labels:
            instances = [(spectrum, None) for spectrum in SPECTRA]
        return [
            Cell(n, *each, method) for n in sizes for each in instances for method in self.methods
        ]

    def published(self, cell: Cell) -> dict[str, float | None] | None:
        """Returns the paper's figures, with `None` for a dash, or `None` if it has no cell."""
        text = (resources.files("sqnjax.paper") / "published" / f"{self.name}.csv").read_text()
        for row in csv.DictReader(io.StringIO(text)):
            if all(row[label] == str(getattr(cell, label)) for label in self.labels):
                return {name: float(row[name]) if row[name] else None for name in self.figures}
        return None


TABLES = (
    PaperTable(
        "table1",
        "Table 1: the noisy quadratic, ‖∇f‖ at the last iterate",
        sizes=(500, 1000, 5000),
        methods=QUADRATIC_METHODS,
        labels=("n", "spectrum", "method"),
        figures=("sfo_calls", "mean", "variance", "seconds"),
        extras=("median", "converged", "diverged", "compile_seconds"),
    ),
    PaperTable(
        "table2",
        "Table 2: the sigmoid SVM, ‖∇f‖² at the random iterate",
        sizes=(500, 1000, 2000),
        methods=SVM_METHODS,
        labels=("n", "budget", "method"),
        figures=("mean", "variance", "error_percent", "seconds"),
        extras=("median", "majority_error_percent", "diverged", "sfo_calls", "compile_seconds"),
    ),
    PaperTable(
        "table3",
        "Table 3: the share of RSCBB's curvature updates that are BB steps",
        sizes=(500, 1000, 2000),
        methods=("rscbb",),
        labels=("n", "budget"),
        figures=("bb_percent",),
        extras=(),
    ),
)


def select_cells(
    tables: Sequence[PaperTable], sizes: Sequence[int], budgets: Sequence[int]
) -> list[Cell]:
    """Returns the cells to run. A size that only some of the tables have goes only to those."""
    known = {n for table in tables for n in table.sizes}
    cells = set()
    for table in tables:
        wanted = [n for n in sizes or table.sizes if n in table.sizes or n not in known]
        cells.update(table.cells(wanted, budgets or BUDGETS))
    return sorted(cells, key=Cell.order)
