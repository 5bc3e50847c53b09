import csv
import dataclasses
import html.parser

import jax.numpy as jnp
import optax
import pytest
from matplotlib import pyplot

from sqnjax.display import _tables
from tests.studies.support import RATES, sgd, small_study, task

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


def test_the_report_is_one_page_with_tables_and_figures_and_names_stay_text(study, tmp_path):
    path = study.report(tmp_path / "report")
    page = Page(path.read_text("utf-8"))
    assert "script" not in page.tags
    assert page.tags.count("svg") == 5
    assert all(link.startswith("#") for link in page.links)
    assert {NAME, "_sgd", "shape=cos", "4 of 4", "Method", "Machine"} <= set(page.texts)
    assert [each.name for each in tmp_path.iterdir()] == ["report"]
    names = {each.name for each in path.parent.iterdir()}
    assert {"results.tex", "against.md", "steps.pdf", "profile.png", "settings-1.pdf"} <= names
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


def test_each_format_escapes_what_it_would_read_as_code():
    assert _tables.as_csv(["a"], [["@x"], [-1.5], [" +1\n"]]) == "a\n'@x\n-1.5\n' +1 \n"
    assert _tables.as_markdown(["a|b"], [["*<i>[x]\n"]]).split("\n")[::2] == [
        r"| a\|b |",
        r"| \*&lt;i&gt;\[x\]  |",
    ]
    latex = _tables.as_latex(["a"], [["[\\input{x}_%"]])
    assert r"{[}\textbackslash{}input\{x\}\_\% \\" in latex
