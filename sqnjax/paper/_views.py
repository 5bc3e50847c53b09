"""The tables as rows: all our figures for CSV, or ours beside the published ones for reading."""

from collections.abc import Mapping

from sqnjax.display import _tables
from sqnjax.paper._protocols import Result
from sqnjax.paper._tables import Cell, PaperTable

Results = Mapping[Cell, Result]

_HEADINGS = {
    "sfo_calls": "calls",
    "error_percent": "error %",
    "bb_percent": "BB %",
    "seconds": "s/run",
    "majority_error_percent": "majority %",
}
# These are the extra columns that are worth reading.
_NOTES = ("median", "majority_error_percent", "diverged")


def cells_of(table: PaperTable, results: Results) -> list[Cell]:
    return sorted((cell for cell in results if cell.method in table.methods), key=Cell.order)


def as_csv(table: PaperTable, results: Results) -> str:
    rows = []
    for cell in cells_of(table, results):
        figures = [results[cell].figures.get(name) for name in table.figures + table.extras]
        rounded = [
            None if value is None else _tables.Formatted(f"{value:.6g}") for value in figures
        ]
        rows.append([getattr(cell, label) for label in table.labels] + rounded)
    return _tables.as_csv(table.labels + table.figures + table.extras, rows)


def side_by_side(
    table: PaperTable, results: Results, omit: tuple[str, ...] = ()
) -> tuple[list[str], list[list[str]]]:
    """Returns the headings and the rows, as text. Each figure is followed by the paper's."""
    figures = [name for name in table.figures if name not in omit]
    notes = [name for name in _NOTES if name in table.extras and name not in omit]
    headings = list(table.labels)
    for name in figures:
        headings += [_HEADINGS.get(name, name), "paper"]
    rows = []
    for cell in cells_of(table, results):
        ours, theirs = results[cell].figures, table.published(cell)
        row = [str(getattr(cell, label)) for label in table.labels]
        for name in figures:
            row += [_number(ours.get(name)), _number(theirs[name]) if theirs else ""]
        rows.append(row + [_number(ours.get(name)) for name in notes])
    return headings + [_HEADINGS.get(name, name) for name in notes], rows


def _number(value: float | None) -> str:
    if value is None:
        return "—"
    if 100 <= value < 1e6:
        return f"{value:.0f}"
    return f"{value:.1e}" if 0 < value < 1e-3 or value >= 1e6 else f"{value:.3g}"
