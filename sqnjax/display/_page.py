"""The parts of an HTML report: one file, with no script and nothing to fetch."""

import html
import io
from collections.abc import Iterable

import matplotlib
from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem }
p, li { max-width: 52rem }
.lead { font-size: 1.2rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .7rem; text-align: right }
th { border-bottom: 2px solid #1c2330 }
tbody { border-bottom: 1px solid #ccd2dc }
.faint { color: #66708a; text-align: left; padding-left: 0 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(21rem, 1fr)) }
.plots svg { width: 100% }
svg { max-width: 100%; height: auto; margin-top: 1rem }
"""


def page(title: str, parts: Iterable[str]) -> str:
    """Returns a page of these HTML parts. Every other function here takes plain text."""
    title = html.escape(title)
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>sqnjax: {title}</title>\n<style>{_STYLE}</style>\n"
        f"<h1>{title}</h1>\n{''.join(parts)}</html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{html.escape(text)}</h2>\n"


def paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>\n"


def lead(text: str) -> str:
    return f'<p class="lead">{html.escape(text)}</p>\n'


def items(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(line)}</li>' for line in lines)}</ul>\n"


def side_by_side(pictures: Iterable[str]) -> str:
    """Returns a grid of pictures from `as_svg`."""
    return f'<div class="plots">{"".join(pictures)}</div>\n'


def as_svg(figure: Figure, name: str) -> str:
    """Returns a figure as SVG. `name` keeps its ids apart from those of other figures."""
    svg, metadata = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(svg, format="svg", metadata=metadata)
    return svg.getvalue()[svg.getvalue().index("<svg") :]
