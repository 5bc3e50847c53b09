"""The HTML report: one file, with no script and nothing to fetch."""

import itertools

from matplotlib.figure import Figure

from sqnjax.display import _page
from sqnjax.display._plotting import draw_curves
from sqnjax.display._tables import as_html_table
from sqnjax.paper._folder import Folder
from sqnjax.paper._tables import TABLES, Cell, Table
from sqnjax.paper._views import Results, cells_of, side_by_side

_GUIDE = """Each figure of ours is followed, in grey, by the one that Wang, Ma and Liu published in
<i>Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization</i> (2014). Instances are
drawn anew, and the paper's seconds come from Matlab on another machine. Means leave out diverged
runs, and a dash means that none was left. Plots show the median over runs and the band from the
10th to the 90th percentile; a run that has stopped holds its last value."""


def as_html(folder: Folder) -> str:
    sections = [
        _section(table, folder.results) for table in TABLES if cells_of(table, folder.results)
    ]
    records = [folder.settings._asdict()] + [part for m in folder.machines for part in m.values()]
    lines = [", ".join(f"{name}: {value}" for name, value in record.items()) for record in records]
    about = [_page.heading("Settings and machines"), _page.items(lines)]
    return _page.page("The paper, reproduced", [f"<p>{_GUIDE}</p>\n", *sections, *about])


def _section(table: Table, results: Results) -> str:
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
