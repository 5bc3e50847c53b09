"""A trial gives what its optimizer gives alone, and is reused only if it is the same trial."""

import json
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax import Study
from tests.studies import support
from tests.studies.support import KEY, X, Y, error, regression, short_study, without_seconds

# Several metrics here, such as the size of the weights, are not ones that training improves.
pytestmark = pytest.mark.filterwarnings("ignore:.*the least trained run may win")

ROOT = Path(__file__).parents[2]
GRID = {"a": (optax.sgd, {"learning_rate": [0.01, 0.05]})}
GLOBALS = {}
SCALAR = jax.ShapeDtypeStruct((), float)


class Holder:
    rate = 0.0


def through_a_global(x):
    GLOBALS["rate"] = x
    return lambda _: GLOBALS["rate"]


def through_an_attribute(x):
    Holder.rate = x
    return lambda _: Holder.rate


def through_a_callback(x):
    GLOBALS["asked"] = x
    return lambda _: jax.pure_callback(lambda: np.float64(GLOBALS["asked"]), SCALAR)


# Each makes a learning rate of about x.
RATES = [
    lambda x: x,
    through_a_global,
    through_an_attribute,
    through_a_callback,
    lambda x: lambda _: x if isinstance(x, float) else 0.0,
    lambda x: lambda _: 2 ** round(np.log2(x)),
    lambda x: lambda count: x * 0.99 ** (count // int(1 / x)),
    lambda x: optax.warmup_cosine_decay_schedule(0, x, 2, 30, x / 10),
    lambda x: optax.piecewise_constant_schedule(x, {int(200 * x): 0.5}),
    lambda x: lambda count: jnp.array([x, x / 2])[count % 2],
    lambda x: lambda _: min(x, 0.04),
]
RULES = [
    lambda rate, y: optax.sgd(rate, momentum=y),
    lambda rate, y: optax.sgd(rate, momentum=y if y > 0.5 else None),
    lambda rate, y: optax.adam(rate, b1=y, nesterov=y > 0.5),
    lambda rate, y: optax.chain(optax.clip(10 * y), optax.sgd(rate)),
    lambda rate, y: optax.chain(*[optax.scale(0.9)] * int(4 * y), optax.sgd(rate)),
    lambda rate, y: optax.MultiSteps(optax.sgd(rate), 1 + int(3 * y)),
    lambda rate, y: sqnjax.scbb(rate, cycle_length=2 + int(5 * y), lambda_max=2 * y),
]


def random_factory(rng):
    rate, rule = rng.choice(RATES), rng.choice(RULES)
    return lambda x, y: rule(rate(x), y)


def random_space(rng):
    rates = rng.choice([[0.01, 0.03, 0.09], sqnjax.LogRange(0.01, 0.1)])
    return {"x": rates, "y": rng.choice([[0.3, 0.8], [0.6], sqnjax.Range(0.2, 0.9)])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(must be static|edge of its space)")
@pytest.mark.parametrize("seed", range(len(RATES)))
def test_no_study_differs_from_plain_training(seed):
    rng, task = random.Random(seed), regression(steps=12)
    rule = RULES[seed % len(RULES)]
    entry = (lambda x, y: rule(RATES[seed](x), y)), random_space(rng)
    trials = short_study(task, {"a": entry}, trials=4, seeds=1).trials
    for trial in trials:
        tx = entry[0](**trial["setting"])
        alone = support.trained_alone(task, tx, trial["seed"])
        assert trial["loss"] == pytest.approx(alone, rel=1e-9), trial
    assert len({each["loss"] for each in trials}) > 2


def edited(rng, parts):
    """Changes one thing about a study, or nothing."""
    edits = [
        {},
        {"factory": random_factory(rng)},
        {"swap": not parts["swap"]},
        {"late": parts["late"] / 2},
        {"penalty": parts["penalty"] + 1e-4},
        {"row": rng.randrange(len(X))},
        {"names": parts["names"][::-1]},
        {"key": jax.random.key(rng.randrange(3))},
        {"space": random_space(rng)},
    ]
    return parts | rng.choice(edits)


def study_of(parts, **options):
    def factory(x, y):
        late = optax.scale_by_schedule(lambda count: jnp.where(count > 8, parts["late"], 1))
        scales = jnp.array([x, 0.05 * y, 0.05])[:: -1 if parts["swap"] else 1]
        return optax.chain(
            parts["factory"](x, y), late, optax.stateless(lambda u, _: 20 * scales * u)
        )

    def loss(w, state, batch, key):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) + parts["penalty"] * w @ w, state

    targets = Y + 1e-3 * (np.arange(len(Y)) == parts["row"])
    task = regression(
        lambda w, _: dict(zip(parts["names"], (error(w), w @ w), strict=True)),
        loss=loss,
        data=(X, targets),
        steps=12,
    )
    options |= {"key": parts["key"], "trials": 3, "seeds": 2}
    return short_study(task, {"a": (factory, parts["space"])}, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(must be static|edge of its space|has changed)")
@pytest.mark.parametrize("seed", range(4))
def test_no_reused_folder_differs_from_a_fresh_one(seed, tmp_path):
    rng = random.Random(seed)
    parts = {"factory": random_factory(rng), "space": random_space(rng), "names": ["loss", "size"]}
    parts |= {"swap": False, "late": 1.0, "penalty": 0.0, "row": 0, "key": KEY}
    for _ in range(5):
        ran = []
        reused, fresh = study_of(parts, folder=tmp_path), study_of(parts)
        for name in "loss", "size":
            ours, theirs = ([trial[name] for trial in each.trials] for each in (reused, fresh))
            assert ours == pytest.approx(theirs, rel=1e-9)
        assert (study_of(parts, folder=tmp_path, callback=ran.append).trials, ran) == (
            reused.trials,
            [],
        )
        parts = edited(rng, parts)


def test_a_long_range_of_integers_builds_few_optimizers():
    def factory(n):
        built.append(n)
        return optax.sgd(optax.linear_schedule(0, 0.1, n))

    built = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*edge of its space")
        short_study(regression(), {"a": (factory, {"n": range(1, 20_000)})}, trials=4)
    assert len(built) < 12


def on_host(measure):
    return regression(lambda w, _: {"loss": jax.pure_callback(measure, SCALAR, w)})


def two_rates(p, q):
    return optax.partition({"x": optax.sgd(p), "y": optax.sgd(q)}, ["x", "y"])


def bowl(w):
    return (w[0] - 1) ** 2 + 30 * (w[1] - 1) ** 2


BOWL = {"init": lambda key: ([0.0, 0.0], None), "loss": lambda w, state, *_: (bowl(w), state)}
BOTH = {"p": [0.01, 0.02], "q": [0.01, 0.02]}
EDITS = {
    "renamed metrics": lambda new: (
        regression(
            lambda w, _: {"fit" if new else "loss": error(w), "loss" if new else "val": w @ w}
        ),
        GRID,
    ),
    "a callback": lambda new: (
        on_host(lambda w: np.mean(abs(X @ w - Y) ** (1 if new else 2))),
        GRID,
    ),
    "a callback, late in the run": lambda new: (
        on_host(lambda w: np.maximum(np.mean((X @ w - Y) ** 2), 5.0 * new)),
        GRID,
    ),
    "swapped settings": lambda new: (
        regression(lambda w, _: {"loss": bowl(w)}, **BOWL),
        {"a": ((lambda p, q: two_rates(q, p)) if new else two_rates, BOTH)},
    ),
}


@pytest.mark.filterwarnings("ignore:.*has changed")
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_that_changes_no_number_is_seen(name, tmp_path):
    ran, old = [], short_study(*EDITS[name](False), folder=tmp_path)
    reused, fresh = (short_study(*EDITS[name](True), folder=each) for each in (tmp_path, None))
    assert (
        without_seconds(reused.trials)
        == without_seconds(fresh.trials)
        != without_seconds(old.trials)
    )
    for new, expected in (False, old), (True, reused):
        assert (
            short_study(*EDITS[name](new), folder=tmp_path, callback=ran.append).trials
            == expected.trials
        )
    assert ran == []


@pytest.mark.parametrize("edit", [{20: 0.4}, {10: 0.3}, {20: 0.3, 30: 0.3}])
def test_after_an_upgrade_an_edit_that_acts_only_late_is_seen(edit, tmp_path, monkeypatch):
    def decaying(drops):
        return {"a": optax.sgd(optax.piecewise_constant_schedule(0.05, drops))}

    short_study(regression(), decaying({20: 0.3}), folder=tmp_path)
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.warns(RuntimeWarning, match="has changed"):
        short_study(regression(), decaying(edit), folder=tmp_path)


@pytest.mark.parametrize("rounds_alike", [True, False])
def test_a_trial_from_another_kind_of_device_is_reused_only_if_it_repeats(rounds_alike, tmp_path):
    ran, expected = [], short_study(regression(), GRID, folder=tmp_path)
    (log,) = tmp_path.glob("trials/*")
    records = list(map(json.loads, log.read_text().splitlines()))
    for each in records:
        each["metrics"]["loss"] *= 1 if rounds_alike else 1.3
        each.get("evidence", {}).get("traced", {})["device"] = "a GPU"
    log.write_text("".join(json.dumps(each) + "\n" for each in records))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rounding has changed")
        found = short_study(regression(), GRID, folder=tmp_path, callback=ran.append)
    assert without_seconds(found.trials) == without_seconds(expected.trials)
    assert len(ran) == (0 if rounds_alike else len(records))


@pytest.mark.parametrize("damage", ["none", "versions.json", "study.json"])
def test_a_folder_of_0_4_0_reruns_only_what_has_changed(damage, tmp_path):
    folder, ran = shutil.copytree(ROOT / "tests/released/studies-1", tmp_path / "study"), []
    expected = Study.load(folder).table

    def again(factory):
        optimizers = {"sgd": (factory, {"rate": [0.1, 0.3]}), "adam": optax.adam(0.3)}
        options = {"lengths": [10], "seeds": 2, "folder": folder, "callback": ran.append}
        return support.small_study(None, optimizers, **options)

    with warnings.catch_warnings():
        if damage != "none":
            warnings.filterwarnings("ignore", ".*study.json is damaged")
            (folder / damage).write_text((folder / damage).read_text()[:200])
        assert sorted(Study.load(folder).table, key=str) == sorted(expected, key=str)
        assert (again(support.sgd).table, ran) == (expected, [])
    again(lambda rate, steps: support.sgd(min(rate, 0.2), steps))
    assert {each["setting"]["rate"] for each in ran} == {0.3}


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(
    "parts", [{"loss": support.penalized}, {"evaluate": support.penalized_on_host}]
)
def test_a_worker_that_runs_another_program_is_refused(parts, worker, monkeypatch, tmp_path):
    job = regression(**parts), {"a": optax.sgd(0.05)}
    assert short_study(*job, executor=worker).table[0]["mean"] == pytest.approx(
        short_study(*job).table[0]["mean"]
    )
    monkeypatch.setattr(support, "PENALTY", 1.0)
    with pytest.raises(RuntimeError, match="worker's program differs"):
        short_study(*job, executor=worker, folder=tmp_path)
    assert Study.load(tmp_path).trials == []


@pytest.mark.slow
def test_a_forked_pool_few_open_files_and_jaxs_own_handler_of_sigterm(tmp_path):
    script = """
import ctypes, multiprocessing, resource, signal, sys, time, warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import optax
from tests.studies.support import regression, short_study
warnings.simplefilter("ignore")
job = regression(steps=2), {"a": optax.sgd(0.1)}
try:
    short_study(*job, executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork")))
except RuntimeError as error:
    print("spawn" in str(error))

class Slow(ThreadPoolExecutor):
    def submit(self, work):
        return super().submit(lambda: time.sleep(max(began + 3 - time.time(), 0)) or work())

import sqnjax.studies.running._scheduler as scheduler
scheduler._MOST_LANES, began = 1, time.time()
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
libc = ctypes.CDLL(None)  # a handler that Python cannot see, as that of jax.distributed
libc.signal(signal.SIGTERM, ctypes.cast(libc.getpid, ctypes.c_void_p))
print(len(short_study(*job, seeds=300, executor=Slow(2), folder=sys.argv[1]).trials), flush=True)
signal.raise_signal(signal.SIGTERM)
print("alive")
"""
    command = [sys.executable, "-c", script, tmp_path]
    found = subprocess.check_output(command, cwd=ROOT, text=True, timeout=240)
    assert found.split() == ["True", "300", "alive"]


def test_a_lock_that_a_dead_machine_holds_is_reclaimed(tmp_path, monkeypatch):
    monkeypatch.setattr("sqnjax.studies.running._chunk.Chunk.name", "the-only-one")
    (tmp_path / "running").mkdir()
    (tmp_path / "study.json").write_text(
        json.dumps({"format_version": 1, "aim": {}, "searches": [], "machines": []})
    )
    locks = [filelock.FileLock(tmp_path / x) for x in (".lock", "running/the-only-one.lock")]
    for lock in locks:
        lock.acquire()
        os.utime(lock.lock_file, (time.time() - 600,) * 2)
    assert (
        len(short_study(regression(), {"a": optax.sgd(0.1)}, seeds=1, folder=tmp_path).trials) == 1
    )


def listed(folder, **options):
    return [row["optimizer"] for row in Study.load(folder, **options).table]


@pytest.mark.filterwarnings("ignore:.*(has changed|edge of its space)")
def test_no_interruption_or_later_call_makes_load_forget(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    task = regression(lambda w, _: {"loss": error(w), "size": w @ w})
    first = short_study(task, GRID, folder=tmp_path, lengths=[20])
    wider = {"a": (optax.sgd, {"learning_rate": [0.01, 0.02, 0.05, 0.3]}), "b": GRID["a"]}
    for options in {}, {"metric": "size"}, {"key": jax.random.key(1)}:
        with pytest.raises(KeyboardInterrupt):
            short_study(task, wider, folder=tmp_path, callback=interrupt, **options)
        assert Study.load(tmp_path).table == first.table
    short_study(task, GRID, folder=tmp_path, seeds=1)
    assert Study.load(tmp_path).trials[: len(first.trials)] == first.trials

    short_study(task, {"c": GRID["a"], "d": optax.sgd(0.02)}, folder=tmp_path)
    short_study(task, GRID, metric="size", folder=tmp_path)
    assert (listed(tmp_path), listed(tmp_path, metric="loss")) == (["a", "d"], ["a", "c", "d"])
    short_study(task, GRID, folder=tmp_path)
    assert sorted(listed(tmp_path)) == ["a", "c", "d"]
    with pytest.raises(ValueError, match=r"It has \['loss', 'size'\]"):
        Study.load(tmp_path, metric="other")


@pytest.mark.parametrize(
    "text", [None, "", '{"format_version": 1, "aim": {"met', '{"format_version": 1}']
)
def test_a_damaged_index_is_rebuilt_from_the_trials(text, tmp_path):
    ran, index = [], tmp_path / "study.json"
    whole = short_study(regression(), GRID | {"b": optax.adam(0.1)}, folder=tmp_path, maximize=True)
    index.unlink() if text is None else index.write_text(text)
    with pytest.warns(RuntimeWarning, match="rebuilt from the trials"):
        assert sorted(Study.load(tmp_path).trials, key=str) == sorted(whole.trials, key=str)
    with pytest.warns(RuntimeWarning, match="rebuilt from the trials"):
        short_study(regression(), GRID, folder=tmp_path, maximize=True, callback=ran.append)
    assert (ran, sorted(Study.load(tmp_path).table, key=str)) == ([], sorted(whole.table, key=str))


@pytest.mark.parametrize(
    "damaged", [lambda x: x[:-9], lambda x: "?" + x, lambda x: x.replace("metrics", "x", 1)]
)
def test_a_damaged_line_is_skipped_with_a_warning(damaged, tmp_path):
    ran, whole = [], short_study(regression(), GRID, folder=tmp_path)
    (log,) = tmp_path.glob("trials/*")
    log.write_text(damaged(log.read_text()))
    with pytest.warns(RuntimeWarning, match="line of .* is damaged"):
        found = short_study(regression(), GRID, folder=tmp_path, callback=ran.append)
    assert (len(ran), without_seconds(found.trials)) == (1, without_seconds(whole.trials))


def test_a_damaged_save_is_skipped_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("sqnjax.studies.running._chunk.Chunk.name", "the-only-one")
    short_study(regression(), {"b": optax.sgd(0.2)}, seeds=1, folder=tmp_path)
    (tmp_path / "running/the-only-one.npz").write_bytes(b"PK\x03\x04 and no more")
    with pytest.warns(RuntimeWarning, match="save .* is damaged"):
        found = short_study(regression(), {"a": optax.sgd(0.1)}, seeds=1, folder=tmp_path)
    assert found.table[0]["mean"] == pytest.approx(
        support.trained_alone(regression(), optax.sgd(0.1), 0)
    )


def test_load_leaves_out_a_task_that_lacks_the_metric(tmp_path):
    short_study({"old": regression()}, {"a": optax.sgd(0.1)}, folder=tmp_path)
    task = regression(lambda w, _: {"other": error(w)})
    short_study({"new": task}, {"b": optax.sgd(0.1)}, metric="other", folder=tmp_path)
    assert (listed(tmp_path), listed(tmp_path, metric="loss")) == (["b"], ["a"])
