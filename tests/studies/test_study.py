import dataclasses
import math
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import sqnjax
from sqnjax import LogRange, Range, Status
from sqnjax.studies._spaces import Space
from sqnjax.studies.searching._search import next_settings
from tests.studies.support import KEY, RATES, sgd, small_study, task, without_seconds


@pytest.fixture(scope="module")
def plain():
    return small_study()


def test_it_tunes_on_some_seeds_and_confirms_on_others(plain):
    tuning, confirming = ([x for x in plain.trials if x["phase"] == y] for y in ("tune", "confirm"))
    assert (len(tuning), len({each["setting"]["rate"] for each in tuning})) == (20, 10)
    assert not {each["seed"] for each in tuning} & {each["seed"] for each in confirming}
    (row,) = plain.table
    means = np.reshape([each["error"] for each in tuning], (10, 2)).mean(1)
    assert row["setting"] == tuning[2 * means.argmin()]["setting"]
    errors = sqnjax.train(task(), sgd(**row["setting"], steps=20), key=KEY, num_runs=4).metrics[
        "error"
    ]
    assert [each["error"] for each in confirming] == pytest.approx(errors.tolist())
    interval = stats.ttest_1samp(np.asarray(errors), 0).confidence_interval(0.95)
    assert row["lower"] == pytest.approx(interval.low)
    assert row["upper"] > interval.high  # A loss may have a long tail on this side.
    assert pickle.loads(pickle.dumps(plain)).table == plain.table


def test_maximizing_the_negative_gives_the_same(plain):
    (row,) = small_study(metric="score", maximize=True).table
    assert (row["setting"], -row["mean"]) == (plain.table[0]["setting"], plain.table[0]["mean"])


def test_one_compilation_serves_every_setting_length_and_phase(compilations):
    found = small_study(task(scale=1.25), lengths=[0.5, 5], trials=13)
    assert compilations.count("jit(advance)") == 1
    assert {each["steps"] for each in found.trials if each["status"] != Status.DIVERGED} == {
        5,
        10,
        20,
    }


def test_a_setting_that_must_be_static_is_named_once():
    def repeated(rate, times):
        scale = optax.stateless(lambda g, _: sum(g for _ in range(times)))
        return optax.chain(scale, optax.sgd(rate))

    optimizers = {"sgd": (repeated, {"rate": [0.05, 0.1], "times": [1, 2]})}
    with pytest.warns(RuntimeWarning, match="times must be static") as said:
        found = small_study({"a": task(), "b": task()}, optimizers, tuning_seeds=1)
    assert len(said) == 1
    errors = [each["error"] for each in found.trials[:4]]
    assert errors[1] == pytest.approx(errors[2])
    assert errors[0] != pytest.approx(errors[1])


def test_a_failure_is_the_worst_result_and_is_never_dropped():
    def evaluate(x, _):  # the quicker rate has the lowest errors, and now and then none
        error = jnp.sum((x - 1) ** 2)
        return {"error": jnp.where((error < 0.2) & (x[0] > 1), jnp.nan, error)}

    optimizers = {"tuned": (sgd, {"rate": [1e-4, 0.3]}), "fixed": (sgd, {"rate": [0.3]})}
    fragile = dataclasses.replace(task(), evaluate=evaluate)
    found = small_study(fragile, optimizers, tuning_seeds=8, seeds=8)
    tuned, fixed = found.table
    assert tuned["setting"] == {"rate": 1e-4}
    assert (fixed["mean"], fixed["seeds"]) == (math.inf, 8)
    assert 0 < fixed["failed"] == sum(x["status"] == Status.DIVERGED for x in found.trials[-8:]) < 8
    (row,) = found.against("tuned")
    assert (row["difference"], row["speedup"], row["reached"]) == (math.inf, 0, False)


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (LogRange(1e-4, 1e-3), r"rate = 0.00\d+, at the edge"),
        ([1e-4, 1e-3, 1e-2], "rate = 0.01, at the edge"),
        (LogRange(1e20, 1e30), "failed at every setting"),
    ],
)
def test_a_poor_space_is_warned_of(space, message):
    with pytest.warns(RuntimeWarning, match=message):
        small_study(optimizers={"sgd": (sgd, {"rate": space})}, trials=12)


def searched(space, trials, badness):
    tried = []
    while new := next_settings(space, tried, [(0, badness(x), 0) for x in tried], trials):
        tried += new
    return tried


def test_the_search_closes_in_and_a_longer_one_starts_the_same():
    def badness(setting):
        return math.log(setting["rate"] / 0.003) ** 2 + (setting["x"] - 0.8) ** 2 + setting["kind"]

    space = Space.checked(
        "", {"rate": LogRange(1e-5, 1), "x": Range(0, 1), "kind": [1, 0], "y": [7]}
    )
    short, long = (searched(space, trials, badness) for trials in (15, 200))
    assert (long[:15], len(set(map(space.text, long)))) == (short, 200)
    assert min(map(badness, long)) < 0.01
    grid = Space.checked("", {"rate": [1, 2, 3, 4], "x": range(5), "kind": [0]})
    assert [len({*map(grid.text, searched(grid, n, badness))}) for n in (19, 99)] == [19, 20]


@pytest.mark.parametrize("way", ["threads", "processes", "mesh", "alone"])
def test_every_way_of_running_gives_the_same_trials(way, plain):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, spawn) as processes:
        options = {
            "threads": {"executor": threads},
            "processes": {"executor": processes},
            "mesh": {"mesh": jax.make_mesh((3,), ("devices",))},
            "alone": {"time_alone": True},
        }
        found = small_study(**options[way])
    errors = [[each["error"] for each in study.trials] for study in (found, plain)]
    np.testing.assert_allclose(*errors, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker(plain, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    killed = threading.Event()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):

        def kill_a_worker(_):
            if not killed.is_set():
                cluster.workers[0].process.process._process.kill()
                killed.set()

        found = small_study(executor=client.get_executor(), callback=kill_a_worker)
    assert killed.is_set()
    assert without_seconds(found.trials) == without_seconds(plain.trials)


def test_progress_tells_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("sqnjax.studies.running._progress._SECONDS_BETWEEN_LINES", 0)
    small_study(progress=True)
    said = capsys.readouterr().err
    assert (
        said.index("tracing") < said.index("compiling") < said.index("24 of 24 runs, 0:00:00 left")
    )


def enormous():
    return dataclasses.replace(task(), init=lambda key: (jnp.zeros((10**12, 1, 1)), None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"optimizers": {"a": (sgd, {"rate": LogRange(0, 1)})}}, "must start above 0"),
        (lambda: {"optimizers": {"a": (sgd, {"rate": Range(2, 1)})}}, "lower one first"),
        (lambda: {"optimizers": {"a": (sgd, {"rate": []})}}, "a list of values"),
        (lambda: {"optimizers": {"a": (sgd, {"lr": [1]})}}, "failed at.*'lr'"),
        (lambda: {"optimizers": {"a": (sqnjax.scbb, {"learning_rate": Range(-9, -1)})}}, "is -5"),
        (
            lambda: {"optimizers": {"a": (optax.sgd, {"learning_rate": ["1e-3", "1"]})}},
            "learning_rate.*'1e-3'",
        ),
        (lambda: {"max_sfo_calls": 1}, "pays for no batch"),
        (lambda: {"max_sfo_calls": 9, "lengths": [0.5]}, "one study for each budget"),
        (lambda: {"output": sqnjax.RandomIterate([0.5, 0.5])}, "2 probabilities"),
        (lambda: {"output": sqnjax.RandomIterate(num_candidates=2, num_samples=1)}, "use compare"),
        (lambda: {"max_seconds": 0}, "max_seconds"),
        (lambda: {"optimizers": {"a": (lambda: None, {})}}, "gave None"),
        (lambda: {"optimizers": {"a": (sgd, RATES | {"steps": [9]})}}, "take steps out"),
        (lambda: {"metric": "accuracy"}, r"no metric 'accuracy'.*\['error', 'score'\]"),
        (lambda: {"lengths": [21]}, "lengths has 21"),
        (lambda: {"seeds": 0}, "seeds is 0"),
        (lambda: {"executor": 4}, "get_executor"),
        (lambda: {"folder": "s3://bucket/study"}, "only local folders"),
        (lambda: {"tasks": enormous()}, "need about"),
    ],
)
def test_bad_input_is_explained_and_claims_no_folder(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        small_study(**{"folder": "out"} | options())
    assert not list(tmp_path.iterdir())
