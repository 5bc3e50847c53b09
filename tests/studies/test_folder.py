import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import sqnjax
from sqnjax import Study
from sqnjax.runtime._traced import digest_of
from tests.studies.support import RATES, ROWS, long_study, sgd, small_study, task, without_seconds

ROOT = Path(__file__).parents[2]
LONG = 150_000  # steps, which take long enough for two processes to share the work


def runs_of(folder, **options):
    """The study, and how many trials it had to run."""
    ran = []
    return small_study(folder=folder, callback=ran.append, **options), len(ran)


@pytest.fixture(scope="module")
def plain():
    return small_study()


@pytest.fixture
def folder(tmp_path):
    small_study(folder=tmp_path / "study")
    return tmp_path / "study"


def test_only_what_is_new_runs(folder, plain, compilations):
    again, ran = runs_of(folder)
    assert (ran, compilations, Study.load(folder).trials) == (0, [], again.trials)
    assert without_seconds(again.trials) == without_seconds(plain.trials)
    assert runs_of(folder, seeds=6)[1] == 2
    assert runs_of(folder, trials=11, seeds=1)[1] in (2, 3)  # one more, if the new setting is best
    assert runs_of(folder, lengths=[10])[1] == 24
    assert runs_of(folder, optimizers={"adam": optax.adam(0.1)})[1] == 4
    assert runs_of(folder, tasks={"mean": task(), "other": task(ROWS[::-1])})[1] == 24
    names = [(row["task"], row["optimizer"]) for row in Study.load(folder).table]
    assert sorted(names) == [("mean", "adam"), ("mean", "sgd"), ("other", "sgd")]


def test_it_can_be_read_without_sqnjax(folder):
    assert {each.suffix for each in folder.rglob("*.*")} <= {".json", ".jsonl", ".lock", ""}
    assert json.loads((folder / "study.json").read_text())["format_version"] == 1
    (log,) = folder.glob("trials/*")
    assert pd.read_json(log, lines=True).phase.value_counts().to_dict() == {
        "tune": 20,
        "confirm": 4,
    }


def one_row_changed():
    return np.concatenate([ROWS[:-1], ROWS[-1:] + 1e-3])


CHANGES = {
    "loss": lambda: {"tasks": {"mean": task(scale=1.1)}},
    "data": lambda: {"tasks": {"mean": task(one_row_changed())}},
    "optimizer": lambda: {"optimizers": {"sgd": (lambda rate, steps: sgd(2 * rate, steps), RATES)}},
    "key": lambda: {"key": jax.random.key(1)},
}


def pretend_an_upgrade(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0")
    monkeypatch.setattr(
        "sqnjax.studies.running._pairing.digest_of", lambda x: digest_of(x) + "traced anew"
    )


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_never_mixed_with_old_results(name, upgraded, folder, monkeypatch):
    if upgraded:
        pretend_an_upgrade(monkeypatch)
    with pytest.warns(RuntimeWarning, match="has changed"):
        changed, ran = runs_of(folder, **CHANGES[name]())
    assert ran == 24
    assert Study.load(folder).trials == changed.trials
    assert runs_of(folder)[1] == 0  # and the old ones are still there


def test_a_factory_that_changes_only_some_settings(folder):
    capped = {"sgd": (lambda rate, steps: sgd(min(rate, 1.0), steps), RATES)}
    found, ran = runs_of(folder, optimizers=capped, trials=8)
    assert 0 < ran < 20
    assert without_seconds(found.trials) == without_seconds(
        small_study(None, capped, trials=8).trials
    )


def test_another_optimizers_results_on_the_old_task_are_not_shown(folder):
    small_study({"mean": task(scale=1.1)}, {"adam": optax.adam(0.1)}, folder=folder)
    assert [row["optimizer"] for row in Study.load(folder).table] == ["adam"]


def test_an_upgrade_loses_nothing(folder, monkeypatch):
    pretend_an_upgrade(monkeypatch)
    assert runs_of(folder, tasks={"mean": task(np.nextafter(ROWS, 9))})[1] == 0


def test_a_full_disk_loses_only_what_it_could_not_take(tmp_path, plain, monkeypatch):
    def fill_up(trial):
        def full(descriptor):  # half of the last line got there
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 50)
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(OSError, match=r"(?s)No space.*same call"):
        small_study(folder=tmp_path, callback=fill_up)
    monkeypatch.undo()
    assert Study.load(tmp_path).table == []
    found, ran = runs_of(tmp_path)
    assert 0 < ran < 24
    assert without_seconds(found.trials) == without_seconds(plain.trials)


def start(folder, number=0):
    command = [sys.executable, "-m", "tests.studies.support", folder, str(LONG), str(int(number))]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def wait_for(process, folder, pattern):
    deadline = time.monotonic() + 120
    while not list(folder.glob(pattern)):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def long_errors():
    return [each["error"] for each in long_study(None, LONG).trials]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_after_a_signal_the_same_call_goes_on_from_a_save(number, long_errors, tmp_path):
    with start(tmp_path, number) as process:
        assert process.wait(120) == -number
    assert list(tmp_path.glob("running/*.npz"))
    assert [each["error"] for each in long_study(tmp_path, LONG).trials] == long_errors
    assert not list(tmp_path.glob("running/*.npz"))


@pytest.mark.slow
def test_two_processes_share_the_work(long_errors, tmp_path):
    ran = []
    with start(tmp_path) as process:
        wait_for(process, tmp_path, "running/*")
        ours = long_study(tmp_path, LONG, callback=ran.append)
        theirs, count = json.loads(process.communicate(timeout=120)[0])
    assert [each["error"] for each in ours.trials] == theirs == long_errors
    assert len(ran) + count == 6


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("study.json", '{"format_version": 2}', "newer sqnjax"),
        ("study.json", '{"mine": 1}', "damaged, or is not ours"),
        ("trials", "", "may be other work"),
    ],
)
def test_a_folder_that_is_not_ours_is_left_alone(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises((ValueError, OSError), match=message):
        small_study(folder=tmp_path)
    assert [each.read_text() for each in tmp_path.iterdir()] == [text]


def test_load_explains_an_empty_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="holds no study"):
        sqnjax.Study.load(tmp_path)
