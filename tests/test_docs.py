"""Every example in the README, the manual and the docstrings runs, with JAX's default float32."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import optax
import pytest

import sqnjax
from experiments.harness.publishing import with_tables

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
SLOW_PAGES = "studies.md", "expectations.md", "recipes.md", "runs.md", "leaderboard.md"
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(sqnjax.__path__, "sqnjax.")
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]


@pytest.fixture(autouse=True)
def float32(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    text, names = page.read_text("utf-8"), {}
    for example in EXAMPLE.finditer(text):
        padding = "\n" * text.count("\n", 0, example.start(1))  # so that errors name the right line
        exec(compile(padding + example[1], page, "exec"), names)
    assert "sqnjax" in names


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(docstring):
    docstring.globs = {"jax": jax, "jnp": jax.numpy, "optax": optax, "sqnjax": sqnjax}
    assert doctest.DocTestRunner().run(docstring).failed == 0


def test_the_map_of_the_paper_names_real_tests():
    defined = "".join(file.read_text("utf-8") for file in ROOT.glob("tests/**/*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/algorithms.md").read_text("utf-8"))
    assert named
    assert [name for name in named if f"def {name}(" not in defined] == []


def test_the_manual_names_real_files_functions_and_benchmarks():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    files = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("[set]*/**/*.py")]
    for name in re.findall(r"`((?:\w+/)*_\w+\.py|(?:\w+/)+\w+\.py)`", text):
        assert any(f"/{file}".endswith(f"/{name}") for file in files), name
    for function, file in re.findall(r"`(\w+)` in `(sqnjax/\S+\.py)`", text):
        assert f"def {function}(" in (ROOT / file).read_text("utf-8"), function
    for name in re.findall(r"python -m experiments (\w+)", text):
        assert list(ROOT.glob(f"experiments/benchmarks/*/{name}.py")), name


def test_every_table_of_figures_is_the_recorded_result():
    for page in ROOT.glob("docs/**/*.md"):
        text = page.read_text("utf-8")
        assert with_tables(text) == text, page
        assert "-->\n<!-- end" not in text, page


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: sqnjax\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(sqnjax.__all__)
