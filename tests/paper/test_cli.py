import contextlib
import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from importlib import resources
from pathlib import Path

import filelock
import pytest
from typer.testing import CliRunner

from sqnjax import cli
from sqnjax.paper import _cache, _folder, _reproduce

RELEASED = Path(__file__).parent.parent / "released" / "results-1"
COMMITTED = Path(__file__).parents[2] / "experiments" / "results" / "paper"
SAME = ["table2", "--n", "20", "--budget", "50", "--runs", "3"]  # what made that folder


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "out")


@pytest.fixture
def reproduce(monkeypatch):
    monkeypatch.setattr(cli, "compilation_cache", contextlib.nullcontext)
    return lambda out, *flags: CliRunner().invoke(
        cli._app, ["reproduce", *flags, "--out", str(out)], env={"COLUMNS": "200", "NO_COLOR": "1"}
    )


def contents(folder):
    return {
        file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()
    }


def rows(file):
    return list(csv.reader(file.read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_an_interrupted_command_resumes(tmp_path):
    out = tmp_path / "out"
    command = [sys.executable, "-m", "sqnjax", "reproduce", *SAME, "--out", out]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as first:
        next(line for line in first.stderr if line.startswith("2/3"))
        first.send_signal(signal.SIGINT)
        assert "run the same command" in first.stderr.read()
    assert first.returncode == 130
    for cell in sorted(out.glob("cells/*"))[:1]:
        cell.unlink()  # so that its programs are needed again
    saved = contents(out / "cells")

    entries = list((tmp_path / "sqnjax").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    second = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert "Warning" not in second.stderr
    assert f"Saved: {len(saved)}." in second.stderr
    assert saved.items() < contents(out / "cells").items()
    # The cache was mended. An entry that is quick to compile is removed, and not written again.
    assert any(entry.exists() and entry.stat().st_size > 20 for entry in entries)
    assert json.loads((out / "record.json").read_text())["machines"][0]["versions"]["jax"]


@pytest.mark.slow
def test_the_committed_cells_give_the_whole_paper(reproduce, tmp_path, monkeypatch):
    monkeypatch.delattr(_reproduce, "run_cell")
    out = shutil.copytree(
        COMMITTED, tmp_path / "out", ignore=shutil.ignore_patterns("*.csv", "*.html")
    )
    printed = reproduce(out, "all").output
    assert re.search(r"500 +0.1 1 +sgd +\d+ +2921 ", printed)
    for name in "table1.csv", "table2.csv", "table3.csv":
        ours, theirs = rows(out / name), rows(resources.files("sqnjax.paper") / "published" / name)
        assert (ours[0][: len(theirs[0])], len(ours)) == (theirs[0], len(theirs))
        assert [row[:2] for row in ours] == [row[:2] for row in theirs]
        assert ours == rows(COMMITTED / name)
    report = (out / "report.html").read_text("utf-8")
    assert report.count("<svg") == 9 + 12
    assert not re.search(r'<script|<link|(src|href)="[^#]', report)


def test_no_arguments_mean_a_quick_subset(reproduce, tmp_path, monkeypatch):
    monkeypatch.delattr(_reproduce, "run_cell")
    monkeypatch.setattr("sqnjax.paper._reproduce._plot", lambda *_: "")  # the test above has them
    printed = reproduce(shutil.copytree(COMMITTED, tmp_path / "out")).output
    assert "Cells: 18 at n = 500. Runs in each: 20." in printed


def test_a_released_folder_opens_whole_and_runs_nothing(reproduce, out, monkeypatch):
    monkeypatch.delattr(_reproduce, "run_cell")
    (out / "table2.csv").unlink()
    assert reproduce(out, *SAME).exit_code == 0
    assert rows(out / "table2.csv") == rows(RELEASED / "table2.csv")


@pytest.mark.slow
def test_more_cells_join_the_old_ones(reproduce, out):
    assert reproduce(out, "table3", "--n", "20", "--budget", "60", "--runs", "3").exit_code == 0
    assert [row[:2] for row in rows(out / "table3.csv")[1:]] == [["20", "50"], ["20", "60"]]
    assert rows(out / "table2.csv")[:4] == rows(RELEASED / "table2.csv")


def test_a_second_command_waits_and_sees_what_the_first_did(reproduce, tmp_path):
    out, locked = tmp_path / "out", threading.Event()
    out.mkdir()

    def first_command():
        with filelock.FileLock(out / ".lock"):
            locked.set()
            time.sleep(1)
            shutil.copytree(RELEASED, out, dirs_exist_ok=True)

    threading.Thread(target=first_command).start()
    locked.wait()
    result = reproduce(out, *SAME, "--seed", "1")
    assert re.search("Waiting for another.*seed = 0, not 1", result.output, re.DOTALL)
    assert contents(out / "cells") == contents(RELEASED / "cells")


def test_a_finished_folder_prints_even_if_it_is_read_only(reproduce, out, monkeypatch):
    def refuse(*_):
        raise PermissionError("read-only")

    monkeypatch.setattr(_folder.ResultsFolder, "write", refuse)  # the superuser ignores permissions
    result = reproduce(out, *SAME)
    assert (result.exit_code, "rsdbfgs" in result.output) == (0, True)
    assert reproduce(out, *SAME, "--budget", "60").exit_code == 1


def test_no_home_directory_means_no_cache(monkeypatch):
    def no_home():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(Path, "home", no_home)
    assert _cache._writable_folder() is None


def test_stored_text_stays_text(reproduce, out):
    record = json.loads((out / "record.json").read_text())
    record["machines"][0]["hardware"]["processor"] = "<script>"
    (out / "record.json").write_text(json.dumps(record))
    reproduce(out, *SAME)
    assert "&lt;script&gt;" in (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("damage", "flags", "message"),
    [
        (None, ["--seed", "1"], "seed = 0, not 1.*another --out"),
        (None, ["--svm-protocol", "text"], "svm_protocol = rsg, not text"),
        (lambda out: (out / "record.json").unlink(), [], "may be other work"),
        (
            lambda out: (out / "record.json").write_text('{"format_version": 99}'),
            [],
            "newer sqnjax",
        ),
        (lambda out: (out / "record.json").write_text("[]"), [], "is damaged"),
        (lambda out: next(out.glob("cells/*")).write_text("{"), [], "Delete it"),
    ],
)
def test_a_folder_that_does_not_match_is_left_untouched(damage, flags, message, reproduce, out):
    if damage:
        damage(out)
    before, result = contents(out), reproduce(out, *SAME, *flags)
    assert result.exit_code == 1
    assert re.search(message, result.output)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["table9"], "'table1', 'table2', 'table3', 'all'"),
        (["--runs", "0"], "--runs.*(>=|equal to )1"),
        (["--runs", "9" * 400], "--runs"),
        (["--n", "many"], "--n.*a valid int"),
        (["--budgets", "5"], "--budget"),
        (["table1", "--budget", "100"], "Drop --budget"),
    ],
)
def test_bad_flags_are_explained(flags, message, reproduce, tmp_path):
    result = reproduce(tmp_path / "out", *flags)
    assert result.exit_code == 2
    assert re.search(message, result.output)
    assert not (tmp_path / "out").exists()


def test_a_command_that_is_refused_names_its_flag_and_leaves_nothing(
    reproduce, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    too_many = reproduce("new/out", *SAME[:-1], "1000000000")
    assert (too_many.exit_code, "Lower --runs" in too_many.output) == (1, True)
    assert "only local folders" in reproduce("gs://bucket/out", *SAME).output
    assert not list(tmp_path.iterdir())
