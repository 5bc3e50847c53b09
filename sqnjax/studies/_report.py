"""Writes a study's page, and its tables and figures as files of their own."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from sqnjax.display import _page, _tables
from sqnjax.display._plotting import plain
from sqnjax.storage import _files
from sqnjax.studies import _figures, _views
from sqnjax.studies._outcomes import Outcomes, Row
from sqnjax.studies._spaces import name_of

_PAGE = "report.html"
_DOTS_PER_INCH = 200


def write_report(outcomes: Outcomes, folder: Any, baseline: str | None) -> Path:
    folder = _files.local_path("folder", folder)
    folder, page = (folder.parent, folder) if folder.suffix == ".html" else (folder, folder / _PAGE)
    baseline = outcomes.optimizers[0] if baseline is None else baseline
    rivals, results = outcomes.against(baseline), _views.results(outcomes)
    figures = {
        "steps": _figures.curves(outcomes, "steps"),
        "seconds": _figures.curves(outcomes, "seconds"),
    }
    for number, task in enumerate(outcomes.tasks, start=1):  # a user's name is no safe file name
        if figure := _figures.settings(outcomes, task):
            figure.suptitle(plain(task))
            figures[f"settings-{number}"] = figure
    tables = {"results": (outcomes.table(), results)}
    if rivals:
        tables["against"] = rivals, _views.against(rivals)
        figures["speedups"] = _figures.speedups(outcomes, rivals)
        figures["profile"] = _figures.profiles(outcomes, baseline)

    _files.write_text(folder / "trials.csv", _as_csv(outcomes.trials))
    for name, (rows, view) in tables.items():
        _files.write_text(folder / f"{name}.csv", _as_csv(rows))
        _files.write_text(folder / f"{name}.md", _tables.as_markdown(*view))
        _files.write_text(folder / f"{name}.tex", _tables.as_latex(*view))
    with warnings.catch_warnings():
        # The page leaves text to the browser's fonts, and long names only crowd a figure.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        pictures = {name: _save(each, folder / name) for name, each in figures.items()}
    _files.write_text(
        page, _page.page("Optimizer study", _parts(outcomes, baseline, tables, pictures))
    )
    return page


def _save(figure: Figure, stem: Path) -> str:
    """Returns it as SVG."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        for kind in "pdf", "png":
            with _files.replacing(stem.with_suffix(f".{kind}")) as file:
                figure.savefig(file, format=kind, dpi=_DOTS_PER_INCH)
            figure.set_layout_engine("none")  # once is enough
    return _page.as_svg(figure, stem.name)


def _as_csv(rows: list[Row]) -> str:
    """Each setting gets a column."""

    def flat(row: Row) -> Row:
        cells = {name: getattr(x, "name", x) for name, x in row.items() if name != "setting"}
        return cells | {f"setting.{name}": _cell(x) for name, x in row.get("setting", {}).items()}

    lines = list(map(flat, rows))
    headings = list(dict.fromkeys(name for line in lines for name in line))
    return _tables.as_csv(headings, ([line.get(name) for name in headings] for line in lines))


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str | None) else name_of(value)


def _parts(
    outcomes: Outcomes, baseline: str, tables: dict[str, Any], pictures: dict[str, str]
) -> list[str]:
    metric, better = outcomes.aim.metric, "Higher" if outcomes.aim.maximize else "Lower"
    parts = [
        _page.paragraph(
            f"The final {metric} of each best setting, on fresh seeds. {better} is better."
        ),
        _tables.as_html_table(*tables["results"][1]),
        _page.heading("Curves"),
        _page.paragraph(
            "A line is the median over seeds, in a band from the 10th to the 90th percentile."
        ),
        pictures["steps"],
        pictures["seconds"],
    ]
    if "against" in tables:
        parts += [
            _page.heading(f"Against {baseline}"),
            _page.paragraph(
                f"The paired difference in {metric}, and how many times less each rival spends to "
                f"reach the final {metric} of {baseline}, with 95% intervals. † and a hollow dot "
                "mark a rival that never gets there: its figure is for its own final value."
            ),
            _tables.as_html_table(*tables["against"][1]),
            pictures["speedups"],
            _page.heading("Performance profile"),
            _page.paragraph(
                f"The share of tasks on which an optimizer reaches the final {metric} of "
                f"{baseline} within a given multiple of the least cost. The score is the area "
                "under its line."
            ),
            pictures["profile"],
        ]
    if tuned := [each for name, each in pictures.items() if name.startswith("settings")]:
        guide = "A dot is a tuning run, a cross one that failed, and the line the value chosen."
        parts += [_page.heading("Settings"), _page.paragraph(guide), *tuned]
    methods = sorted(
        {row["method"] for row in tables.get("against", [[]])[0] if row["task"] is not None}
    )
    machines = [
        ", ".join(f"{name}: {value}" for name, value in part.items())
        for machine in outcomes.machines
        for part in machine.values()
    ]
    parts += [_page.heading("Method"), _page.items(_method(outcomes, methods))]
    return [
        *parts,
        _tables.as_html_table(*_spaces(outcomes)),
        _page.heading("Machine"),
        _page.items(machines),
    ]


def _method(outcomes: Outcomes, methods: list[str]) -> list[str]:
    lines = [
        "Each optimizer was tuned in its own space: first at Sobol points, and then near the best. "
        "Its best setting was then run on other seeds, which all the optimizers share.",
        "A run that diverged, or whose metric is not finite, counts as the worst result.",
        "Intervals are Student's over seeds, and a geometric mean's is a bootstrap over seeds. "
        "They hold for these tasks and the settings chosen.",
    ]
    if "first crossing" in methods:
        lines.append(
            "Speed-ups by first crossing are read off the mean curves of full runs. Under a "
            "decaying schedule that understates them."
        )
    if "shorter runs" in methods:
        lines.append("Speed-ups by shorter runs use runs that have their own schedule and tuning.")
    runs = [run for each in outcomes.searches for run in each["runs"]]
    if all(run["alone"] for run in runs):
        return [
            *lines,
            "Seconds are of lone runs that took turns, without compiling or evaluating.",
        ]
    widths = {(run["task"], run["lanes"]) for run in runs}
    uneven = " The batches differed in width, so compare them with care."
    shared = "Seconds are a run's share of a batch's, without compiling or evaluating."
    return [*lines, shared + uneven * (len(widths) > len(outcomes.tasks))]


def _spaces(outcomes: Outcomes) -> _views.View:
    def axis(name: str, values: Any) -> str:
        if isinstance(values, list):
            return f"{name} in {values}"
        return f"{name} from {values['low']:g} to {values['high']:g}" + " (log)" * values["log"]

    def line(search: Row) -> list[str]:
        counts = [str(search[name]) for name in ("length", "trials", "tuning_seeds", "seeds")]
        space = "; ".join(axis(*item) for item in search["space"].items())
        return [search["task"], search["optimizer"], *counts, space]

    headings = ["task", "optimizer", "steps", "settings", "tuning seeds", "seeds", "space"]
    return headings, list(map(line, outcomes.searches))
