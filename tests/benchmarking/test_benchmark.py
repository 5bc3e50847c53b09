"""`benchmark` and its command, mostly on the SVM, whose runs take the least time."""

import contextlib
import csv
import dataclasses
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import sqnjax
from sqnjax import cli
from sqnjax.benchmarking import _benchmark, _evidence
from sqnjax.benchmarking._stored import StoredTrials
from sqnjax.studies._arguments import checked_optimizers
from sqnjax.studies._call import Call
from sqnjax.studies._optimizers import read_optimizers
from sqnjax.tasks._suite import MEMBERS, QUICK
from tests.studies.support import regression, sgd

PLAIN = {"mine": optax.sgd(0.1)}


def on_the_svm(optimizers=PLAIN, **options):
    usual = {"tasks": ["svm"], "baselines": ["Muon"], "progress": False}
    return sqnjax.benchmark(optimizers, **usual | options)


class Planned(Exception):
    pass


@pytest.fixture
def planned(monkeypatch):
    """Returns a function that says which optimizers a call would tune, without tuning them."""

    def stop(call, searches, *_, **__):
        raise Planned({(x.pairing.task.name, x.pairing.optimizer.name) for x in searches})

    def plan(**options):
        with pytest.raises(Planned) as found:
            on_the_svm({}, **options)
        return found.value.args[0]

    monkeypatch.setattr(Call, "run", stop)
    return plan


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, ran = tmp_path_factory.mktemp("benchmark"), []
    optimizers = {"twin": sqnjax.baselines()["AdamW"], "<wild>": optax.sgd(1e30)}
    options = {"folder": folder, "baselines": None}
    return on_the_svm(optimizers, **options, callback=ran.append), ran, optimizers, options


@pytest.mark.slow
def test_every_stored_trial_is_found_to_hold_here(planned):
    assert planned(tasks=None, baselines=None) == set()


def test_rounding_is_far_too_small_to_make_a_baseline_run_again():
    stored = StoredTrials.read("svm").baselines
    for each in checked_optimizers(read_optimizers(sqnjax.baselines())):
        with jax.enable_x64(False):
            curves = _evidence.of_baseline(each)["curves"]
        np.testing.assert_allclose(curves, stored[each.name]["curves"], rtol=1e-5)


def test_only_the_newcomers_run(finished):
    study, ran, *_ = finished
    assert [each["optimizer"] for each in ran].count("twin") == 16 * 2 + 10
    assert {each["optimizer"] for each in ran} == {"twin", "<wild>"}
    assert [row["optimizer"] for row in study.table] == [*sqnjax.baselines(), "twin", "<wild>"]


def test_adamw_under_another_name_is_level_with_the_stored_one(finished):
    twin = next(row for row in finished[0].against("AdamW") if row["optimizer"] == "twin")
    assert 0.9 < twin["speedup_lower"] <= 1.001
    assert 0.999 <= twin["speedup_upper"] < 1.1
    assert twin["method"] == "shorter and longer runs"
    assert abs(twin["difference"]) < 1e-3


def test_one_that_diverges_is_ranked_last_with_its_failures(finished):
    study = finished[0]
    assert str(study).splitlines()[-1].split()[:6] == ["11", "<wild>", "11.0", "10", "of", "10"]
    assert "<wild> takes place 11 of 11" in study.verdict
    assert study.verdict.endswith("It failed in 10 of 10 runs, on svm.")


def test_seconds_are_only_those_measured_here(finished):
    timed = {row["optimizer"] for row in finished[0].table if not math.isnan(row["seconds"])}
    assert timed == {"AdamW", "twin", "<wild>"}
    rows = {row["optimizer"]: row for row in finished[0].against("AdamW")}
    assert rows["twin"]["speedup_seconds"] > 0
    assert math.isnan(rows["Muon"]["speedup_seconds"])


def test_it_is_tuned_for_validation_and_judged_by_test(finished):
    study = finished[0]
    runs = [x for x in study.trials if (x["optimizer"], x["phase"]) == ("Muon", "confirm")]
    row = next(row for row in study.table if row["optimizer"] == "Muon")
    assert row["mean"] == pytest.approx(np.mean([each["test"] for each in runs]))
    again = study.retrain(optimizer="Muon")
    assert float(again.metrics["test"][0]) == pytest.approx(runs[0]["test"], rel=0.02)


def test_the_folder_resumes_and_opens_whole(finished):
    study, _, optimizers, options = finished
    ran = []
    again = on_the_svm(optimizers, **options, callback=ran.append)
    assert ran == []
    for each in again, sqnjax.Study.load(options["folder"]), pickle.loads(pickle.dumps(study)):
        assert (str(each), each.verdict) == (str(study), study.verdict)


def test_the_report_ranks_by_regime_and_names_stay_text(finished, tmp_path):
    page = finished[0].report(tmp_path).read_text()
    assert "&lt;wild&gt;" in page
    assert "<wild>" not in page
    assert page.index("takes place") < page.index("By regime") < page.index("By task")
    with (tmp_path / "regimes.csv").open() as file:
        assert {row["regime"] for row in csv.DictReader(file)} == {*MEMBERS["svm"].regimes}


def test_with_no_newcomer_it_ranks_the_baselines():
    assert on_the_svm({}).verdict.startswith("Over 1 task, Muon takes place 1 of 2.")


@pytest.mark.slow
def test_an_executor_and_a_mesh_give_the_same_table():
    mesh = jax.make_mesh((3,), ("runs",))
    with ThreadPoolExecutor(2) as pool:
        found = [on_the_svm(baselines=[], **x) for x in ({"executor": pool}, {"mesh": mesh})]
    means = [[row["mean"] for row in each.table] for each in found]
    assert means[0] == pytest.approx(means[1], rel=1e-4)


def test_the_suites_own_task_in_a_dict_needs_no_baseline_to_run(planned):
    with jax.enable_x64(False):
        assert planned(tasks={"svm": sqnjax.tasks.svm()}) == set()


def test_a_task_that_differs_ever_so_little_gets_its_own_baselines(planned):
    with jax.enable_x64(False):
        task = sqnjax.tasks.svm()
        evaluate = lambda *x: {name: 1.00001 * y for name, y in task.evaluate(*x).items()}  # noqa: E731
        with pytest.warns(RuntimeWarning, match="No trials are stored for svm as given"):
            found = planned(tasks={"svm": dataclasses.replace(task, evaluate=evaluate)})
    assert found == {("svm", "AdamW"), ("svm", "Muon")}


def test_data_that_a_package_has_changed_is_noticed(planned, monkeypatch):
    splits = sqnjax.tasks._data.small_digits()
    splits.train[0][5, 5] += 1 / 16
    monkeypatch.setattr(sqnjax.tasks._data, "small_digits", lambda: splits)
    with pytest.warns(RuntimeWarning, match="The data or the first steps of noisy_labels differ"):
        assert planned(tasks=["noisy_labels"], baselines=[]) == {("noisy_labels", "AdamW")}


def test_other_random_numbers_are_noticed(planned):
    with (
        jax.threefry_partitionable(False),
        pytest.warns(RuntimeWarning, match="first steps of svm"),
    ):
        assert planned() == {("svm", "AdamW"), ("svm", "Muon")}


def test_a_baseline_that_optax_has_changed_runs_again_alone(planned, monkeypatch):
    muon = optax.contrib.muon
    monkeypatch.setattr(optax.contrib, "muon", lambda *x, **y: muon(*x, **y, ns_steps=4))
    with pytest.warns(RuntimeWarning, match="take other steps here .* so Muon will be tuned"):
        assert planned() == {("svm", "Muon")}


def test_a_users_own_baseline_is_never_taken_for_ours(planned):
    factory, space = sqnjax.baselines()["Muon"]
    assert planned(baselines={"Muon": (factory, space | {"beta": [0.5]})}) == {("svm", "Muon")}


def test_on_a_users_own_task_a_known_speedup_is_read_off_adamws_lengths(tmp_path):
    """On a slope, SGD at three times the rate goes as far in a third of the steps."""
    problem = sqnjax.Problem(
        init=lambda key: 1 + 0.01 * jax.random.normal(key, ()),
        sample=lambda key, size: np.zeros(size),
        loss=lambda x, _: x,
    )
    evaluate = lambda x: dict.fromkeys(["validation", "test"], 1 / (2 - x))  # noqa: E731
    task = sqnjax.Task.of(problem, evaluate=evaluate, steps=16)
    rivals, baselines = {"fast": optax.sgd(0.3), "slow": optax.sgd(1e-4)}, {"AdamW": optax.sgd(0.1)}
    study = sqnjax.benchmark(
        rivals, tasks=task, baselines=baselines, folder=tmp_path, progress=False
    )
    assert [row["speedup"] for row in study.against("AdamW")] == pytest.approx([3, 1 / 8], rel=0.01)
    assert study.against("fast")[0]["speedup"] == pytest.approx(1 / 3, rel=0.01)
    assert str(sqnjax.Study.load(tmp_path)) == str(study)


def test_a_task_on_which_longer_runs_do_not_help_counts_in_the_mean():
    def task(best):
        problem = sqnjax.Problem(
            init=lambda key: 0.01 * jax.random.normal(key, ()),
            sample=lambda key, size: np.zeros(size),
            loss=lambda x, _: -x,
        )
        evaluate = lambda x: dict.fromkeys(["validation", "test"], 1 + abs(x - best))  # noqa: E731
        return sqnjax.Task.of(problem, evaluate=evaluate, steps=16)

    tasks, baselines = {"overfits": task(2.8), "goes on": task(99)}, {"AdamW": optax.sgd(0.1)}
    study = sqnjax.benchmark(
        {"a": optax.sgd(0.2)}, tasks=tasks, baselines=baselines, progress=False
    )
    overfits, goes_on, mean = study.against("AdamW")
    assert (overfits["method"], overfits["speedup_kind"]) == ("first crossing", "lower bound")
    assert (goes_on["speedup"], goes_on["speedup_kind"]) == (pytest.approx(2, rel=0.01), "estimate")
    assert mean["speedup"] == pytest.approx((overfits["speedup"] * goes_on["speedup"]) ** 0.5)
    assert "≥" in str(study)


def test_the_mean_speedup_counts_the_task_that_is_lost_worst():
    found = on_the_svm({}, tasks=["svm", "noisy_labels"], baselines=["tuning_free"])
    lost, other, mean = found.against("AdamW")
    assert (lost["speedup"], lost["speedup_kind"]) == (1 / 8, "upper bound")
    assert mean["speedup"] == pytest.approx((other["speedup"] / 8) ** 0.5)


def test_an_optimizer_that_loses_every_run_is_behind_however_wild_its_runs():
    found = on_the_svm({}, tasks=["transformer", "noisy_labels"], baselines=["SDBFGS"])
    assert "clearly ahead of SDBFGS" in found.verdict


@pytest.mark.filterwarnings("ignore:.*(must be static|edge of its space)")
def test_adamw_entered_with_no_range_for_its_rate_is_level_with_itself():
    decays = {"range": sqnjax.LogRange(1e-3, 1), "list": [0.0, 0.01, 0.1, 1.0, 10.0]}
    entries = {
        name: sqnjax.tunable(optax.adamw, weight_decay=each, b2=[0.95, 0.999])
        for name, each in decays.items()
    }
    found = on_the_svm(entries, tasks=["quadratic"], baselines=[])
    means = {row["optimizer"]: row["mean"] for row in found.table}
    assert means["list"] == pytest.approx(means["AdamW"], rel=0.1)
    assert "clearly" not in found.verdict
    # With no less decay than 1e-3, the best loss really is twice as high.
    assert "range may do better with a wider range of weight_decay" in found.verdict


def test_a_rate_is_tuned_under_any_name_and_in_any_place():
    entries = {
        "usual": lambda learning_rate=1e-3: optax.sgd(learning_rate),
        "short": lambda lr=1e-3: optax.sgd(lr),
        "second": lambda momentum=None, *, step_size=1e-3: optax.sgd(step_size, momentum),
        "a number": lambda eta=1e-3: optax.scale(-eta),
    }
    means = [row["mean"] for row in on_the_svm(entries, baselines=[]).table[1:]]
    assert means == pytest.approx([means[0]] * 4, rel=0.01)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda num_steps: optax.adam(optax.linear_schedule(1, 0, num_steps)), "name it steps"),
        (optax.contrib.mechanize, "wraps another optimizer"),
        (lambda speed=0.1: optax.sgd(speed), "Name it learning_rate"),
    ],
)
def test_a_function_whose_rate_is_in_doubt_is_refused(entry, message):
    with pytest.raises(TypeError, match=message):
        on_the_svm({"mine": entry})


def test_a_figure_shows_the_entrant_adamw_and_the_best_baseline_boldly(finished):
    def lines(**options):
        (ax,) = (figure := finished[0].plot(**options)).axes
        pyplot.close(figure)
        assert ax.get_ylabel() == "test sigmoid loss"
        return {x.get_label(): x.get_color() for x in ax.lines if x.get_label() != "the others"}

    usual = lines()
    assert {"twin", "<wild>", "AdamW"} < usual.keys()
    assert len(usual) == len(set(usual.values())) == 4
    assert lines(optimizers=["AdamW", "twin"]) == {x: usual[x] for x in ("AdamW", "twin")}
    with pytest.raises(ValueError, match="No optimizer is named 'other'"):
        lines(optimizers=["other"])


@pytest.mark.parametrize(
    ("entry", "is_tuned", "steps"),
    [
        (optax.sgd(0.5), False, [0.5] * 3),
        (lambda: optax.sgd(0.5), False, [0.5] * 3),
        (lambda steps, share=0.1: optax.sgd(share * steps), False, [0.3] * 3),
        (lambda learning_rate, steps: optax.sgd(learning_rate / steps), True, [1] * 3),
        (lambda lr: optax.sgd(lr), True, [3, 2, 1]),
        (optax.sgd, True, [3, 2, 1]),
        (
            (lambda learning_rate: optax.sgd(learning_rate), {"learning_rate": [1, 3]}),
            True,
            [3] * 3,
        ),
    ],
)
def test_each_kind_of_entry(entry, is_tuned, steps):
    (read,) = _benchmark.read_newcomers({"mine": entry}, {})
    assert bool(read.space.free) == is_tuned
    tx = read.build({"learning_rate": 3.0} if is_tuned else {}, 3)
    found = jax.lax.scan(lambda s, g: tx.update(g, s)[::-1], tx.init(0.0), -np.ones(3))[1]
    assert found.tolist() == pytest.approx(steps)


def test_quick_runs_some_of_the_tasks():
    assert list(_benchmark.read_tasks(None, quick=True)) == list(QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tasks": ["svn"]}, "No task is named 'svn'. Pass some of"),
        ({"baselines": ["Adam"]}, "No baseline is named 'Adam'"),
        ({"optimizers": {"AdamW": optax.adam}}, "already named 'AdamW'"),
        ({"optimizers": optax.lion}, "must be a dict"),
        ({"optimizers": {"mine": 3}}, "must be a transformation"),
        ({"optimizers": {"mine": (sgd, {"speed": [1]})}}, "The factory of .*mine.* failed"),
        ({"tasks": {"mine": regression()}}, "has no metric 'validation'"),
    ],
)
def test_a_slip_is_refused_before_anything_runs(options, message, tmp_path, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        on_the_svm(**options, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert not [each for each in compilations if "advance" in each]


MINE = """
import concurrent.futures, optax

def mine(steps):
    return optax.sgd(optax.linear_schedule(0.5, 0, steps))

def broken(learning_rate):
    def update(updates, state, params=None):
        return updates.nothing, state
    return optax.GradientTransformation(lambda params: (), update)

def pool():
    return concurrent.futures.ThreadPoolExecutor(2)
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(cli, "compilation_cache", contextlib.nullcontext)
    (tmp_path / "optax.py").write_text(MINE)  # a file may share its name with a library
    return lambda *words: CliRunner().invoke(cli._app, words)


@pytest.mark.slow
def test_the_command_prints_the_leaderboard_and_writes_the_report(command, tmp_path):
    found = command("benchmark", "optax.py:mine", "--task", "svm", "--executor", "optax.py:pool")
    assert found.exit_code == 0, found.output
    assert "Over 1 task, mine takes place" in found.output
    assert "Schedule-Free AdamW" in found.output
    assert "mine takes place" in (tmp_path / "sqnjax-benchmark/report/report.html").read_text()


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("lion", "Write file.py:name or module:name"),
        ("optax:lyon", "optax has no 'lyon'. Did you mean lion?"),
        ("optaks:lion", "No module is named 'optaks'"),
        ("missing.py:mine", "There is no file"),
        ("optax.py:broken", "It came from line 9 of"),
    ],
)
def test_the_command_says_what_is_wrong(command, address, message, tmp_path):
    found = command("benchmark", address, "--task", "svm")
    assert (found.exit_code, message in found.output) == (1, True), found.output
    assert not (tmp_path / "sqnjax-benchmark").exists()


def test_a_name_that_is_taken_gives_way_to_the_whole_address():
    names = cli._named(["optax:lion", "sqnjax:kadamw", "optax:lion", "optax.contrib:muon"])
    assert list(names) == ["lion", "sqnjax:kadamw", "muon"]
