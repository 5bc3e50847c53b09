import csv
import dataclasses
import html.parser
import shutil
import subprocess

import jax.numpy as jnp
import optax
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import sqnjax
from sqnjax.cli import _app
from sqnjax.display import _tables
from sqnjax.storage import _provenance
from sqnjax.studies.reporting import _figures, _own_files
from tests.studies.support import RATES, regression, sgd, short_study, small_study, task

NAME = "=<script>$\\frac|_&日本"


@pytest.fixture(scope="module")
def study():
    def with_shape(shape):
        return optax.sgd(lambda step: 0.1 * shape(0.0 * step))

    named = dataclasses.replace(task(), evaluate=lambda x, _: {NAME: jnp.sum((x - 1) ** 2)})
    optimizers = {
        "_sgd": (sgd, RATES),
        NAME: (with_shape, {"shape": [jnp.sin, jnp.cos]}),
        "fails": optax.sgd(1e30),
    }
    with pytest.warns(RuntimeWarning, match="shape must be static"):
        return small_study({f"../{NAME}": named}, optimizers, metric=NAME)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.mark.slow
def test_the_report_is_one_page_with_tables_and_figures_and_names_stay_text(study, tmp_path):
    path = study.report(tmp_path / "report")
    page = Page(path.read_text("utf-8"))
    assert "script" not in page.tags
    assert page.tags.count("svg") == 7
    assert all(link.startswith("#") for link in page.links)
    assert {NAME, "_sgd", "shape=cos", "4 of 4", "Method", "Machine"} <= set(page.texts)
    assert [each.name for each in tmp_path.iterdir()] == ["report"]
    names = {each.name for each in path.parent.iterdir()}
    assert {"results.tex", "against.md", "steps.pdf", "sensitivity.png", "settings-1.pdf"} <= names
    assert "profile.png" not in names  # one task has none
    assert page.texts.index(study.verdict) < page.texts.index("task")
    with (path.parent / "trials.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [float(row[f"'{NAME}"]) for row in rows] == [each[NAME] for each in study.trials]
    assert {row["optimizer"] for row in rows} == {"_sgd", f"'{NAME}", "fails"}


def test_it_prints_and_plots(study):
    assert len(str(study).splitlines()) == 5
    assert Page(study._repr_html_()).texts.count(NAME) == 1
    figure = study.plot("seconds")
    assert len(figure.legends[0].texts) == 3
    pyplot.close(figure)
    with pytest.raises(ValueError, match=r"No optimizer is named 'adam'.*_sgd"):
        study.against("adam")


@pytest.mark.slow
def test_tables_name_their_baseline_and_pdflatex_reads_them(tmp_path):
    names = "Baseline", "β-SGD ‖∇‖² é ½ 日本", "slow"
    optimizers = dict(zip(names, map(optax.sgd, (0.01, 0.05, 0.005)), strict=True))
    page = short_study({"a": regression(), "b": regression(steps=60)}, optimizers).report(tmp_path)
    texts = {each.name: each.read_text("utf-8") for each in tmp_path.glob("*s*.[tm]*")}
    assert all(
        "Baseline" in texts[name] and "never gets there" in texts[name]
        for name in ("against.tex", "against.md")
    )
    assert (texts["results.tex"].count("textbf"), texts["results.md"].count("**")) == (2, 4)
    assert texts["results.tex"].isascii()
    assert r"$\beta$-SGD $\Vert$$\nabla$$\Vert$2 \'{e}" in texts["results.tex"]
    assert "Performance profile" in page.read_text("utf-8")
    if shutil.which("pdflatex"):
        paper = r"\documentclass{article}\usepackage{booktabs}"
        paper += r"\begin{document}\input{results}\input{against}\end{document}"
        (tmp_path / "paper.tex").write_text(paper)
        subprocess.run(
            ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*must be static")
def test_objects_as_choices_keep_their_names_and_the_figure_marks_the_one_chosen(tmp_path):
    rates = [optax.constant_schedule(1e-3), optax.constant_schedule(0.2)]
    entry = (
        lambda betas, rate: optax.adam(rate, *betas),
        {"betas": [(0.9, 0.999), (0.5, 0.9)], "rate": rates},
    )
    found = short_study(regression(), {"a": entry}, folder=tmp_path / "study")
    loaded = sqnjax.Study.load(tmp_path / "study")
    assert loaded.table[0]["setting"] == {"betas": (0.5, 0.9), "rate": "<lambda> #2"}
    for each in found, loaded:
        assert [
            ax.lines[-1].get_xdata()[0] for ax in _figures.settings(each._outcomes, "task").axes
        ] == [1, 1]
    found.report(tmp_path)
    with (tmp_path / "trials.csv").open(encoding="utf-8") as file:
        assert {row["setting.rate"] for row in csv.DictReader(file)} == {
            "<lambda> #1",
            "<lambda> #2",
        }


def test_the_command_writes_the_report_of_a_folder(tmp_path):
    small_study(None, {"a": optax.sgd(0.01), "b": optax.sgd(0.1)}, folder=tmp_path)
    options = ["--metric", "score", "--maximize", "--baseline", "b"]
    done = CliRunner().invoke(_app, ["report", str(tmp_path), *options])
    assert "b has the best final value of score" in done.output
    assert "Against b" in (tmp_path / "report/report.html").read_text("utf-8")
    for wrong in (
        [tmp_path, "--metric", "other"],
        [tmp_path, "--baseline", "c"],
        [tmp_path / "none"],
    ):
        failed = CliRunner().invoke(_app, ["report", *map(str, wrong)])
        assert (failed.exit_code, failed.output[:6]) == (1, "Error:")


def test_each_format_escapes_what_it_would_read_as_code():
    assert _tables.as_csv(["a"], [["@x"], [-1.5], [" +1\n"]]) == "a\n'@x\n-1.5\n' +1 \n"
    assert _tables.as_markdown(["a|b"], [["*<i>[x]\n"]]).split("\n")[::2] == [
        r"| a\|b |",
        r"| \*&lt;i&gt;\[x\]  |",
    ]
    latex = _tables.as_latex(["a"], [["[\\input{x}_%"]])
    assert r"{[}\textbackslash{}input\{x\}\_\% \\" in latex


def contents(folder):
    return {each.name: each.read_text() for each in folder.glob("[!.]*")}


def test_a_report_replaces_only_its_own_files_and_leaves_none_of_them_behind(tmp_path):
    (tmp_path / "notes.md").write_text("mine")
    _own_files.replace(
        tmp_path, dict.fromkeys(["a.html", "results.tex", "old.md", "kept.md"], b"1")
    )
    (tmp_path / "kept.md").write_text("edited")
    _own_files.replace(tmp_path, dict.fromkeys(["b.html", "results.tex"], b"2"))
    expected = {
        "notes.md": "mine",
        "kept.md": "edited",
        "a.html": "1",
        "b.html": "2",
        "results.tex": "2",
    }
    assert contents(tmp_path) == expected
    for name in "notes.md", "kept.md":
        with pytest.raises(FileExistsError, match=f"replace {name} in.*Move them"):
            _own_files.replace(tmp_path, dict.fromkeys(["results.tex", name], b"3"))
    assert contents(tmp_path) == expected


@pytest.mark.slow
def test_a_page_in_the_working_folder_does_not_replace_a_users_table(study, tmp_path):
    (tmp_path / "results.tex").write_text("my own work")
    with pytest.raises(FileExistsError, match=r"results\.tex"):
        study.report(tmp_path / "summary.html")
    assert contents(tmp_path) == {"results.tex": "my own work"}


@pytest.mark.parametrize("setting", ["core.fsmonitor", "filter.x.clean", "filter.x.process"])
def test_finding_the_revision_runs_no_command_that_the_folder_names(setting, tmp_path):
    def git(*words):
        subprocess.run(["git", *words], cwd=tmp_path, check=True)

    (tmp_path / ".gitattributes").write_text("file filter=x")
    (tmp_path / "file").write_text("a")
    git("init", "-q")
    git("add", ".")
    git("-c", "user.name=a", "-c", "user.email=a@example.com", "commit", "-qm", "first")
    git("config", setting, "touch marker; false")
    git("config", "filter.x.required", "true")
    (tmp_path / "file").write_text("b")
    assert _provenance.revision(tmp_path).endswith("+")
    assert not (tmp_path / "marker").exists()
