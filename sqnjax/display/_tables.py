"""A table as plain text, HTML, CSV, Markdown or LaTeX. In each, users' text stays text."""

import csv
import html
import io
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]

_STARTS_A_FORMULA = "=", "+", "-", "@", "\t", "\r"  # in a spreadsheet
_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would be read as options of the line break
    "*": "{*}",
    "×": r"$\times$",
    "∞": r"$\infty$",
    "†": r"\dag{}",
    "—": "---",
}


class Formatted(str):
    """A number that is already text, and may start with a minus sign."""


def one_line(text: str) -> str:
    """Line breaks and a terminal's control codes become spaces."""
    return "".join(each if each.isprintable() else " " for each in text)


def as_text(headings: Sequence[str], rows: Rows) -> str:
    lines = [list(map(one_line, line)) for line in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["─" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_html_table(
    headings: Sequence[str], rows: Rows, *, grouped_by: int = 1, faint: str | None = None
) -> str:
    """Rows that agree in the first `grouped_by` columns stay together. `faint` is a heading."""
    classes = [' class="faint"' * (heading == faint) for heading in headings]

    def line(tag: str, texts: Iterable[str]) -> str:
        pairs = zip(classes, map(html.escape, texts), strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in pairs)}</tr>\n"

    groups = (group for _, group in itertools.groupby(rows, key=lambda row: row[:grouped_by]))
    body = "".join(f"<tbody>{''.join(line('td', row) for row in each)}</tbody>" for each in groups)
    # A notebook would typeset the text between two dollars, but for these classes.
    opening = '<div class="scroll tex2jax_ignore mathjax_ignore">'
    return f"{opening}<table><thead>{line('th', headings)}</thead>{body}</table></div>\n"


def as_csv(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Cells may be numbers or `None`. Text that a spreadsheet would run gets a leading quote."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str) or isinstance(value, Formatted):
            return value
        return "'" * value.lstrip(" ").startswith(_STARTS_A_FORMULA) + one_line(value)

    text = io.StringIO()
    lines = itertools.chain([headings], rows)
    csv.writer(text, lineterminator="\n").writerows(map(cell, line) for line in lines)
    return text.getvalue()


def as_markdown(headings: Sequence[str], rows: Rows) -> str:
    def cell(text: str) -> str:
        escaped = re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", one_line(text))
        return html.escape(escaped, quote=False)

    lines = [map(cell, headings), ["---"] * len(headings), *(map(cell, row) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def as_latex(headings: Sequence[str], rows: Rows) -> str:
    """A `tabular`, for the package booktabs."""

    def line(texts: Sequence[str]) -> str:
        cells = ("".join(_LATEX.get(each, each) for each in one_line(text)) for text in texts)
        return " & ".join(cells) + " \\\\\n"

    return (
        f"\\begin{{tabular}}{{{'l' * len(headings)}}}\n\\toprule\n{line(headings)}\\midrule\n"
        f"{''.join(map(line, rows))}\\bottomrule\n\\end{{tabular}}\n"
    )
