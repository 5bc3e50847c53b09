"""Writes a study's page, and its tables and figures as files of their own."""

import io
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from sqnjax.display import _page, _tables
from sqnjax.storage import _files
from sqnjax.studies._spaces import label_of
from sqnjax.studies._trials import TRAINING
from sqnjax.studies.judging import _leaderboard
from sqnjax.studies.judging._curves import COSTS
from sqnjax.studies.judging._outcomes import BY_LENGTHS, Outcomes, Row
from sqnjax.studies.reporting import _figures, _own_files, _views

_PAGE = "report.html"
_DOTS_PER_INCH = 200


def write_report(outcomes: Outcomes, verdict: str, folder: Any, baseline: str | None) -> Path:
    folder = _files.local_path("folder", folder)
    folder, page = (folder.parent, folder) if folder.suffix == ".html" else (folder, folder / _PAGE)
    if baseline is None:
        is_ranked = outcomes.is_a_benchmark
        baseline = _leaderboard.reference(outcomes) if is_ranked else outcomes.optimizers[0]
    rivals = outcomes.against(baseline)
    costs = _views.telling_costs(rivals)
    timed_alike = [outcomes.are_timed_alike(x, outcomes.on(x)) for x in outcomes.tasks]
    shown = ["steps", *["sfo_calls"] * ("sfo_calls" in costs), *["seconds"] * all(timed_alike)]
    figures: dict[str, Any] = {cost: _figures.curves(outcomes, cost) for cost in shown}
    for name in TRAINING:
        if any(_figures.has_curve(each, name) for each in outcomes.full.values()):
            figures[name] = _figures.curves(outcomes, outcomes.main_cost, training=name)
    figures["sensitivity"] = _figures.sensitivity(outcomes)
    # A user's name for a task is not safe as a file's name.
    for number, task in enumerate(outcomes.tasks, start=1):
        figures[f"settings-{number}"] = _figures.settings(outcomes, task)
    labelled = [
        x | {"setting": y["labels"]}
        for x, y in zip(outcomes.table(), outcomes.full.values(), strict=True)
    ]
    tables = {"results": (labelled, _views.results(outcomes))}
    if rivals:
        tables["against"] = rivals, _views.against(outcomes, rivals, baseline)
        figures["speedups"] = _figures.speedups(outcomes, _of_interest(outcomes, rivals), baseline)
        if len(outcomes.tasks) > 1:
            profiled = [x for x in costs if x != "seconds" or any(timed_alike)]
            figures["profile"] = _figures.profiles(outcomes, profiled)
    tables |= _rankings(outcomes) if outcomes.is_a_benchmark else {}
    figures = {name: each for name, each in figures.items() if each is not None}

    pairs = zip(outcomes.trials, outcomes.labels, strict=True)
    texts = {
        "trials.csv": _as_csv([row | {"setting": x} for row, x in pairs]),
        "curves.csv": _as_csv(outcomes.curves()),
    }
    for name, (rows, view) in tables.items():
        texts[f"{name}.csv"] = _as_csv(rows)
        texts[f"{name}.md"] = _tables.as_markdown(*view)
        texts[f"{name}.tex"] = _tables.as_latex(*view)
    files, pictures = {name: text.encode() for name, text in texts.items()}, {}
    with warnings.catch_warnings():
        # The page leaves text to the browser's fonts, and long names only crowd a figure.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        for name, figure in figures.items():
            files |= _as_files(figure, name)
            pictures[name] = _page.as_svg(figure, name)
    title = "Optimizer benchmark" if outcomes.is_a_benchmark else "Optimizer study"
    parts = [_page.lead(verdict), *_parts(outcomes, baseline, tables, pictures)]
    _own_files.replace(folder, files | {page.name: _page.page(title, parts).encode()})
    return page


def _rankings(outcomes: Outcomes) -> dict[str, tuple[list[Row], _views.View]]:
    """Returns a benchmark's own tables, each as figures and as text."""
    regimes, groups = _leaderboard.tasks_by_regime(outcomes), {"leaderboard": outcomes.tasks}
    if 0 < len(regimes.get(_leaderboard.HELD_OUT, [])) < len(outcomes.tasks):
        groups["held-out"] = regimes[_leaderboard.HELD_OUT]
    tables = {
        name: (_leaderboard.standings(outcomes, own), _leaderboard.leaderboard(outcomes, own))
        for name, own in groups.items()
    }
    ranks = [
        {"regime": regime, "optimizer": name, "mean_rank": rank}
        for regime, own in regimes.items()
        for name, rank in _leaderboard.mean_ranks(outcomes, own).items()
    ]
    return tables | ({"regimes": (ranks, _leaderboard.by_regime(outcomes))} if ranks else {})


def _of_interest(outcomes: Outcomes, rivals: list[Row]) -> list[Row]:
    """Returns the speed-ups to draw: all of a newcomer's, and only the mean of a baseline's."""
    new = _leaderboard.newcomers(outcomes)
    return [x for x in rivals if x["optimizer"] in new or x["task"] is None] or rivals


def _as_files(figure: Figure, name: str) -> dict[str, bytes]:
    """Returns a figure as PDF and PNG, by the files' names."""
    files = {}
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Publishers refuse Type 3 fonts.
        for kind in "pdf", "png":
            figure.savefig(content := io.BytesIO(), format=kind, dpi=_DOTS_PER_INCH)
            files[f"{name}.{kind}"] = content.getvalue()
            figure.set_layout_engine("none")  # Laying the figure out once is enough.
    return files


def _as_csv(rows: list[Row]) -> str:
    """Returns the rows as CSV, with a column for each setting."""

    def flat(row: Row) -> Row:
        cells = {name: getattr(x, "name", x) for name, x in row.items() if name != "setting"}
        return cells | {
            f"setting.{name}": label_of(x) for name, x in row.get("setting", {}).items()
        }

    lines = list(map(flat, rows))
    headings = list(dict.fromkeys(name for line in lines for name in line))
    return _tables.as_csv(headings, ([line.get(name) for name in headings] for line in lines))


def _parts(
    outcomes: Outcomes, baseline: str, tables: dict[str, Any], pictures: dict[str, str]
) -> list[str]:
    def table(name: str) -> list[str]:
        view = tables[name][1]
        return [_tables.as_html_table(view.headings, view.rows), _page.paragraph(view.caption)]

    def section(title: str, *names: str) -> list[str]:
        found = [each for name, each in pictures.items() if name.startswith(names)]
        return (
            [
                _page.heading(title),
                _page.side_by_side(found) if len(outcomes.tasks) == 1 else "".join(found),
            ]
            if found
            else []
        )

    parts = table("leaderboard") if outcomes.is_a_benchmark else []
    for name, title in ("held-out", "On the held-out tasks"), ("regimes", "By regime"):
        parts += [_page.heading(title), *table(name)] if name in tables else []
    parts += [_page.heading("By task")] * bool(parts) + table("results")
    if "against" in tables:
        parts += [_page.heading(f"Against {baseline}"), *table("against"), pictures["speedups"]]
    parts += section("Performance profile", "profile")
    parts += section("Curves", *COSTS, *TRAINING)
    parts += section("Sensitivity to the rate", "sensitivity")
    if others := [each for name, each in pictures.items() if name.startswith("settings")]:
        parts += [_page.heading("Other settings"), *others]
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
        f"Each optimizer was tuned for {outcomes.tuned_on}, in the space below. Its best setting "
        "was then run on other seeds, which all the optimizers share.",
        "A run that diverged, or whose metric is not finite, counts as the worst result.",
        "Intervals are over seeds, and those of speed-ups also cover what happens between two "
        "records. They hold for these tasks and the settings chosen.",
        "The verdict says that one is clearly ahead only if the luck of the seeds and of the "
        "tuning cannot explain its lead.",
    ]
    first = outcomes.searches[0]
    if "max_sfo_calls" in first:
        lines.append(f"Each run could spend {first['max_sfo_calls']:,} oracle calls.")
    if "random_iterate" in first:
        lines.append(
            "Each run ended at a random iterate, at the same quantile for every optimizer."
        )
    if "first crossing" in methods:
        lines.append(
            "Speed-ups by first crossing are read off the mean curves of full runs. They are "
            "bounds, since a run that was planned to be shorter could end sooner."
        )
    if "shorter runs" in methods:
        lines.append("Speed-ups by shorter runs use runs that have their own schedule and tuning.")
    if BY_LENGTHS in methods:
        lines.append(
            "Speed-ups by shorter and longer runs are read off the final values of one optimizer, "
            "tuned anew at each of several lengths. They stay within those lengths."
        )
    if stored := [each["stored"] for each in outcomes.searches if "stored" in each]:
        lines.append(
            f"{len(stored)} of the searches were stored with sqnjax, for version {stored[0]} of "
            "its suite. Their tasks and optimizers were checked here. They hold no seconds."
        )
    runs = [run for each in outcomes.searches for run in each["runs"]]
    if all(run["alone"] for run in runs):
        return [
            *lines,
            "Seconds are of lone runs that took turns, without compiling or evaluating.",
        ]
    return [*lines, "Seconds are a run's share of a batch's, without compiling or evaluating."]


def _spaces(outcomes: Outcomes) -> tuple[list[str], list[list[str]]]:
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
