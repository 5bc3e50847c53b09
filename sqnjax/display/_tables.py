"""A table as plain text, HTML, CSV, Markdown or LaTeX. In each, users' text stays text."""

import csv
import html
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]

# A spreadsheet runs a cell that starts with one of these.
_STARTS_A_FORMULA = "=", "+", "-", "@", "\t", "\r"
_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, `[` and `*` would be read as options of the line break.
    "*": "{*}",
    "×": r"$\times$",
    "∞": r"$\infty$",
    "†": r"\dag{}",
    "—": "---",
    "–": "--",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_MATH = {
    "αβγδεζηθικλμνξπρστυφχψω": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda "
    "mu nu xi pi rho sigma tau upsilon phi chi psi omega",
    "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    "∇‖±≤≥≈→·√": "nabla Vert pm le ge approx to cdot surd",
}
_LATEX |= {
    symbol: f"$\\{name}$"
    for symbols, names in _MATH.items()
    for symbol, name in zip(symbols, names.split(), strict=True)
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


class Formatted(str):
    """A number that is already text, and may start with a minus sign."""


class Bold(str):
    """A cell that stands out, in the formats that can show that."""


def one_line(text: str) -> str:
    """Returns the text with spaces in place of line breaks and a terminal's control codes."""
    return "".join(each if each.isprintable() else " " for each in text)


def as_text(headings: Sequence[str], rows: Rows) -> str:
    lines = [list(map(one_line, line)) for line in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["─" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_html_table(
    headings: Sequence[str], rows: Rows, *, grouped_by: int = 1, faint: str | None = None
) -> str:
    """Returns an HTML table. Rows that agree in their first `grouped_by` columns form a group.

    The columns with the heading `faint` are grey.
    """
    classes = [' class="faint"' * (heading == faint) for heading in headings]

    def line(tag: str, texts: Iterable[str]) -> str:
        cells = (
            f"<b>{html.escape(x)}</b>" if isinstance(x, Bold) else html.escape(x) for x in texts
        )
        pairs = zip(classes, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in pairs)}</tr>\n"

    groups = (group for _, group in itertools.groupby(rows, key=lambda row: row[:grouped_by]))
    body = "".join(f"<tbody>{''.join(line('td', row) for row in each)}</tbody>" for each in groups)
    # A notebook would typeset the text between two dollars, but for these classes.
    opening = '<div class="scroll tex2jax_ignore mathjax_ignore">'
    return f"{opening}<table><thead>{line('th', headings)}</thead>{body}</table></div>\n"


def as_csv(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Returns CSV. Text that a spreadsheet would run as a formula gets a leading quote."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str) or isinstance(value, Formatted):
            return value
        return "'" * value.lstrip(" ").startswith(_STARTS_A_FORMULA) + one_line(value)

    text = io.StringIO()
    lines = itertools.chain([headings], rows)
    csv.writer(text, lineterminator="\n").writerows(map(cell, line) for line in lines)
    return text.getvalue()


def as_markdown(headings: Sequence[str], rows: Rows, caption: str = "") -> str:
    def cell(text: str) -> str:
        escaped = re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", one_line(text))
        mark = "**" * isinstance(text, Bold)
        return mark + html.escape(escaped, quote=False) + mark

    lines = [map(cell, headings), ["---"] * len(headings), *(map(cell, row) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{cell(caption)}\n" * bool(
        caption
    )


def as_latex(headings: Sequence[str], rows: Rows, caption: str = "") -> str:
    """Returns a `tabular` in plain ASCII, for the package booktabs. Its last row is the caption."""

    def cell(text: str) -> str:
        escaped = "".join(map(_in_latex, unicodedata.normalize("NFC", one_line(text))))
        return f"\\textbf{{{escaped}}}" if isinstance(text, Bold) else escaped

    def line(texts: Sequence[str]) -> str:
        return " & ".join(map(cell, texts)) + " \\\\\n"

    span = f"\\multicolumn{{{len(headings)}}}{{p{{0.9\\linewidth}}}}"
    note = f"{span}{{\\footnotesize {cell(caption)}}}\n"
    return (
        f"\\begin{{tabular}}{{{'l' * len(headings)}}}\n\\toprule\n{line(headings)}\\midrule\n"
        f"{''.join(map(line, rows))}\\bottomrule\n{note * bool(caption)}\\end{{tabular}}\n"
    )


def _in_latex(character: str) -> str:
    """Returns a character in ASCII LaTeX. One that has no command is spelled as its code point."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFKD", character))
    if letter.isascii() and all(each in _ACCENTS or each.isascii() for each in marks):
        text = _in_latex(letter)
        for each in marks:
            text = f"\\{_ACCENTS[each]}{{{text}}}" if each in _ACCENTS else text + _in_latex(each)
        return text
    return _LATEX.get(letter, f"{{[}}U+{ord(character):04X}]")
