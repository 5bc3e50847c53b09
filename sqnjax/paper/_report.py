"""The HTML report: one file, with no script and nothing to fetch."""

import html
import io
import itertools
from collections.abc import Iterable

import matplotlib
from matplotlib.figure import Figure

from sqnjax.display._plotting import draw_curves
from sqnjax.paper._folder import Folder
from sqnjax.paper._tables import TABLES, Cell, Table
from sqnjax.paper._views import Results, cells_of, side_by_side

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .7rem; text-align: right }
th { border-bottom: 2px solid #1c2330 }
tbody { border-bottom: 1px solid #ccd2dc }
.paper { color: #66708a; text-align: left; padding-left: 0 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(21rem, 1fr)) }
svg { width: 100%; height: auto; margin-top: 1rem }
"""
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
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>sqnjax: the paper, reproduced</title>\n<style>{_STYLE}</style>\n"
        f"<h1>The paper, reproduced</h1>\n<p>{_GUIDE}</p>\n{''.join(sections)}"
        f"<h2>Settings and machines</h2>\n<ul>{items}</ul>\n"
        "</html>\n"
    )


def _section(table: Table, results: Results) -> str:
    headings, rows = side_by_side(table, results)

    def line(tag: str, texts: Iterable[str]) -> str:
        classes = [' class="paper"' * (heading == "paper") for heading in headings]
        cells = (
            f"<{tag}{c}>{html.escape(text)}</{tag}>" for c, text in zip(classes, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    per_method = "method" in table.labels
    groups = itertools.groupby(rows, key=lambda row: row[: 1 + per_method])
    body = "".join(
        f"<tbody>{''.join(line('td', row) for row in group)}</tbody>" for _, group in groups
    )
    instances = itertools.groupby(cells_of(table, results), key=lambda cell: cell[:3])
    plots = [_plot(list(cells), results) for _, cells in instances] if per_method else []
    return (
        f"<h2>{html.escape(table.title)}</h2>\n"
        f'<div class="scroll"><table><thead>{line("th", headings)}</thead>{body}</table></div>\n'
        f'<div class="plots">{"".join(plots)}</div>\n'
    )


def _plot(cells: list[Cell], results: Results) -> str:
    first, figure = cells[0], Figure(figsize=(4.6, 3.4), layout="constrained")
    curves = {cell.method: results[cell].curve for cell in cells}
    ylabel = "‖∇f‖" if first.spectrum else "‖∇f‖²"
    ax = draw_curves(curves, figure.subplots(), xlabel="oracle calls", ylabel=ylabel)
    ax.set_title(first.name.partition(", ")[2], fontsize="medium")
    if first.spectrum:
        ax.set_xscale("symlog", linthresh=10, linscale=0.3)
        ax.set_xlim(left=0)
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": first.name}):
        figure.savefig(
            svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return svg.getvalue()[svg.getvalue().index("<svg") :]
