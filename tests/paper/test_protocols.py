"""Cells of the paper's tables, run in full, against the published figures."""

import pytest

from sqnjax.paper._protocols import TableSettings, run_cell
from sqnjax.paper._tables import QUADRATIC_METHODS, SPECTRA, SVM_METHODS, TABLES, Cell, select_cells


@pytest.mark.slow
@pytest.mark.parametrize("method", QUADRATIC_METHODS)
def test_table_1(method):
    for spectrum in SPECTRA[:2]:
        cell = Cell(500, spectrum, None, method)
        ours, paper = run_cell(cell, TableSettings(), None).figures, TABLES[0].published(cell)
        assert ours["sfo_calls"] == pytest.approx(
            paper["sfo_calls"], rel=0.25 if method == "scbb" else 0.1
        )
        assert ours["mean"] == (paper["mean"] and pytest.approx(paper["mean"], rel=0.25))
        assert ours["diverged"] == (20 if paper["mean"] is None else 0)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_table_2(monkeypatch):
    monkeypatch.setattr("sqnjax.paper._protocols._CURVE_SAMPLES", 100)  # only plots use them
    cells = [Cell(500, None, 2500, method) for method in SVM_METHODS]
    rsg, rsdbfgs, rscbb = (run_cell(cell, TableSettings(), None).figures["mean"] for cell in cells)
    assert rsg > 3 * max(rsdbfgs, rscbb)
    assert 1 / 3 < rsdbfgs / TABLES[1].published(cells[1])["mean"] < 3


def test_every_published_row_is_a_cell():
    for table, rows in zip(TABLES, (45, 36, 12), strict=True):
        cells = select_cells([table], [], [])
        assert len(cells) == rows
        assert all(table.published(cell) for cell in cells)
    assert {cell.method for cell in select_cells(TABLES, [2000], [])} == set(SVM_METHODS)
