"""Runs the cells that a folder lacks, and writes its tables and report."""

import itertools
from collections.abc import Callable, Sequence

import jax
from matplotlib.figure import Figure

from sqnjax.display import _page
from sqnjax.display._plotting import draw_curves
from sqnjax.display._tables import as_html_table
from sqnjax.paper._folder import REPORT, ResultsFolder
from sqnjax.paper._protocols import run_cell
from sqnjax.paper._tables import TABLES, Cell, PaperTable
from sqnjax.paper._views import Results, as_csv, cells_of, side_by_side
from sqnjax.storage._provenance import describe_machine

_GUIDE = """Each figure of ours is followed, in grey, by the one that Wang, Ma and Liu published in
<i>Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization</i> (2014). Instances are
drawn anew, and the paper's seconds come from Matlab on another machine. Means leave out diverged
runs, and a dash means that none was left. Plots show the median over runs and the band from the
10th to the 90th percentile; a run that has stopped holds its last value."""


def reproduce(
    folder: ResultsFolder, cells: Sequence[Cell], starting: Callable[[Cell], None]
) -> None:
    """Calls `starting` before each missing cell. The outputs cover all the folder's cells."""
    mesh = jax.make_mesh((jax.device_count(),), ("runs",)) if jax.device_count() > 1 else None
    machine = describe_machine()
    missing = [cell for cell in cells if cell not in folder.results]
    for cell in missing:
        starting(cell)
        result = run_cell(cell, folder.settings, mesh)
        # Registering any earlier would let a refused command claim the folder.
        folder.register(machine)
        folder.save(cell, result, machine)
    for table in TABLES:
        if cells_of(table, folder.results):
            folder.write(f"{table.name}.csv", as_csv(table, folder.results))
    folder.write(REPORT, as_html(folder))


def as_html(folder: ResultsFolder) -> str:
    """Returns the report as one page, with no script and nothing to fetch."""
    sections = [
        _section(table, folder.results) for table in TABLES if cells_of(table, folder.results)
    ]
    records = [folder.settings._asdict()] + [part for m in folder.machines for part in m.values()]
    lines = [", ".join(f"{name}: {value}" for name, value in record.items()) for record in records]
    about = [_page.heading("Settings and machines"), _page.items(lines)]
    return _page.page("The paper, reproduced", [f"<p>{_GUIDE}</p>\n", *sections, *about])


def _section(table: PaperTable, results: Results) -> str:
    headings, rows = side_by_side(table, results)
    per_method = "method" in table.labels
    instances = itertools.groupby(cells_of(table, results), key=lambda cell: cell[:3])
    plots = [_plot(list(cells), results) for _, cells in instances] if per_method else []
    figures = as_html_table(headings, rows, grouped_by=1 + per_method, faint="paper")
    return _page.heading(table.title) + figures + _page.side_by_side(plots)


def _plot(cells: list[Cell], results: Results) -> str:
    first, figure = cells[0], Figure(figsize=(4.6, 3.4), layout="constrained")
    curves = {cell.method: results[cell].curve for cell in cells}
    ylabel = "‖∇f‖" if first.spectrum else "‖∇f‖²"
    ax = draw_curves(curves, figure.subplots(), xlabel="oracle calls", ylabel=ylabel)
    ax.set_title(first.name.partition(", ")[2], fontsize="medium")
    if first.spectrum:
        ax.set_xscale("symlog", linthresh=10, linscale=0.3)
        ax.set_xlim(left=0)
    return _page.as_svg(figure, first.name)
