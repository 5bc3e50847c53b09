"""A study draws the right conclusion from its trials, or warns."""

import itertools
import math
import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import sgd

import sqnjax
from experiments.benchmarks.studies import coverage
from sqnjax import LogRange, Range, Status, Study
from sqnjax.studies.judging._curves import Curves
from tests.studies.support import KEY, X, Y, error, regression, short_study, without_seconds


def speedup(found, baseline, name="speedup", row=0):
    return [found.against(baseline)[row][name + end] for end in ("_lower", "", "_upper")]


def scores(found, baseline):
    return {row["optimizer"]: row["score"] for row in found.profile(baseline, "steps")}


def noisy_bowl(steps=200):
    return regression(
        lambda w, _: {"loss": jnp.sum((w - 1) ** 2)},
        init=lambda key: (jnp.zeros(20), None),
        loss=lambda w, state, z, key: (jnp.sum((w - z) ** 2) / 2, state),
        data=None,
        sample=lambda key, size: 1 + jax.random.normal(key, (size, 20)),
        batch_size=1,
        steps=steps,
    )


@pytest.mark.slow
def test_an_interval_covers_a_crossing_before_the_first_record():
    def found(every):
        task = regression(lambda w, _: {"loss": 0.5 + error(w)}, steps=1000, record_every=every)
        return speedup(short_study(task, {"slow": sgd(0.001), "fast": sgd(0.1)}, seeds=10), "slow")

    (lower, _, upper), (least, exact, most) = found(None), found(1)
    assert lower < exact < upper
    assert most / least < 1.15


def test_a_baseline_that_gets_worse_loses():
    found = short_study(regression(), {"bad": sgd(-0.005), "good": sgd(0.1)})
    assert (speedup(found, "bad"), speedup(found, "good")) == ([math.inf] * 3, [0] * 3)
    assert scores(found, "bad") == {"bad": 0, "good": 1}
    assert found.verdict.startswith("good has the best final value of loss")


def test_a_level_task_counts_as_level():
    tasks = {"plain": regression(), "level": regression(lambda w, _: {"loss": 1.0})}
    found = short_study(tasks, {"slow": sgd(0.02), "fast": sgd(0.05)}, seeds=5)
    assert speedup(found, "slow", row=1) == [1, 1, 1]
    assert speedup(found, "slow", row=2)[1] == pytest.approx(speedup(found, "slow")[1] ** 0.5)
    assert scores(found, "slow")["slow"] < scores(found, "slow")["fast"] == 1
    assert found.verdict.startswith(
        "Over 2 tasks, fast has the best final value of loss, clearly ahead of slow."
    )


def test_the_profile_needs_no_baseline_and_the_verdict_says_level_where_the_intervals_do():
    rates = {"sgd": 0.0160, "twin": 0.0165, "slow": 0.006, "noisy": 0.5}
    found = short_study(noisy_bowl(), {name: sgd(x) for name, x in rates.items()}, seeds=5)
    own = scores(found, "sgd")
    assert own == scores(found, "slow")
    assert min(own["sgd"], own["twin"]) > 0.9 > own["slow"] > own["noisy"]
    twin = found.against("sgd")[0]
    assert twin["lower"] < 0 < twin["upper"]
    assert "are level in the final value of loss" in found.verdict
    assert "clearly ahead of slow and noisy" in found.verdict


def test_copies_of_one_task_say_no_more_than_it_does():
    found = short_study(
        {"one": noisy_bowl(), "two": noisy_bowl()}, {"a": sgd(0.005), "b": sgd(0.006)}
    )
    assert speedup(found, "a", row=-1) == pytest.approx(speedup(found, "a"))


def test_a_verdict_says_so_if_the_tasks_disagree():
    found = short_study(
        {"exact": regression(), "noisy": noisy_bowl()},
        {"small": sgd(0.02), "large": sgd(0.2)},
        seeds=5,
    )
    assert "large clearly loses to small on noisy" in found.verdict


def study_ending_at(**ends):
    """Returns a study of two optimizers, whose final values on each task are these, from 1."""

    def curves(values):
        values = np.stack([np.ones(10), np.broadcast_to(values, 10)], 1)
        return Curves(np.array([0, 100]), values, *[np.tile([0, 100], (10, 1))] * 2)

    pairs = ((task, zip("ab", each, strict=True)) for task, each in ends.items())
    return coverage.study_of({(task, x): curves(y) for task, each in pairs for x, y in each})


SEEDS = np.linspace(0.1, 0.2, 10)


def test_one_large_loss_outweighs_many_tiny_wins():
    tiny = {f"task {x}": (SEEDS, SEEDS * 1.0001) for x in range(3)}
    verdict = study_ending_at(**tiny, small=(SEEDS, SEEDS / 17)).verdict
    assert "b has the best final value of loss, clearly ahead of a" in verdict
    assert "only on small" in verdict
    assert "loses" not in verdict


@pytest.mark.parametrize("end", [0.99999, 1e-14])
def test_round_off_is_no_gap(end):
    """Beside so little progress, or so small a loss, these gaps would be large."""
    ends = np.float32([end, end + (3e-7 if end > 0.5 else end)])
    assert "are level" in study_ending_at(task=ends.astype(float)).verdict


def test_a_seed_on_which_both_fail_leaves_the_others_whole():
    fails = np.where(np.arange(10) == 3, np.inf, 0)
    found = study_ending_at(task=(2 * SEEDS + fails, SEEDS + fails))
    assert found.verdict.startswith("b has the best final value of loss, clearly ahead of a.")
    assert -0.2 < found.against("a")[0]["lower"] < found.against("a")[0]["upper"] < -0.1


def test_one_wild_run_neither_saves_a_loser_nor_is_forgiven_a_winner():
    wild = np.where(np.arange(10) == 3, 1e6, 0)
    assert "a has the best" in study_ending_at(task=(SEEDS, 1.02 * SEEDS + wild)).verdict
    assert "are level" in study_ending_at(task=(SEEDS + wild, 1.02 * SEEDS)).verdict


def test_the_luck_of_a_coarse_search_is_no_win():
    """With four trials the searches end clearly apart, but each could have found the other's."""
    ranges = (1e-3, 1), (1e-4, 0.5), (3e-3, 3)
    entries = {str(x): (sgd, {"learning_rate": LogRange(*x)}) for x in ranges}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*edge of its space")
        found = short_study(noisy_bowl(), entries, trials=4, seeds=10)
    assert any(x["lower"] > 0 or x["upper"] < 0 for x in found.against(str(ranges[0])))
    assert "clearly" not in found.verdict


def test_a_first_crossing_is_called_a_bound():
    found = short_study(regression(), {"slow": sgd(0.02), "fast": sgd(0.05)}, seeds=5)
    kinds = [found.against(name)[0]["speedup_kind"] for name in ("slow", "fast")]
    assert kinds == ["lower bound", "upper bound"]
    assert "fast needs at least" in found.verdict


def test_an_annotation_does_not_change_an_optimizer():
    def annotated(learning_rate: float):
        return optax.contrib.schedule_free_adamw(learning_rate)

    makers = {"annotated": annotated, "plain": lambda rate: annotated(rate)}
    entries = {name: sqnjax.tunable(x, learning_rate=[0.1]) for name, x in makers.items()}
    assert len({row["mean"] for row in short_study(regression(), entries).table}) == 1


def test_reporting_follows_the_direction_of_a_study_that_maximizes():
    def evaluate(w, _):
        return {"validation": 1 / error(w), "test": 1 / error(w), "loss": error(w)}

    entries = {"bad": sgd(1e-4), "good": sgd(0.1)}
    found = short_study(regression(evaluate), entries, metric="validation", maximize=True)
    for metric in "test", "loss":
        assert found.reporting(metric).verdict.startswith("good has the best")


def test_a_rival_with_one_wild_run_does_not_set_the_profiles_target():
    def curves(speed, wild=0.0):
        values = np.outer([1, 1.01, 0.99, 1.02], np.exp(-speed * steps / 50))
        values[0, -1] += wild
        return Curves(steps, values, *[np.tile(steps, (4, 1))] * 2)

    steps = np.arange(0, 101, 5)
    found = coverage.study_of(
        {("t", "best"): curves(2), ("t", "slow"): curves(1), ("t", "wild"): curves(2, 1e4)}
    )
    assert scores(found, "best") == pytest.approx({"best": 1, "slow": 2 / 3, "wild": 0}, abs=0.02)


@pytest.mark.slow
def test_failures_and_missing_pairings_give_no_nan(tmp_path):
    short_study(
        {"a": regression(), "b": noisy_bowl(40)},
        {"ok": sgd(0.01), "fails": sgd(1e200), "too": sgd(1e201)},
        folder=tmp_path,
    )
    short_study({"a": regression()}, {"once": sgd(0.05)}, folder=tmp_path)
    found = Study.load(tmp_path)
    for baseline in "ok", "fails", "once":
        figures = [
            x for row in found.against(baseline) for x in row.values() if isinstance(x, float)
        ]
        assert not np.isnan([*figures, *scores(found, baseline).values()]).any()
    assert "fails failed on 3 of 3 seeds of a" in found.verdict
    assert "shares 1 of the tasks" in found.verdict


def test_a_tie_goes_to_the_quicker_setting_whatever_the_order():
    x, rates = X[:, :2] + 8 * (Y[:, None] > 0) - 4, [0.01, 0.1, 1.0]
    easy = regression(
        lambda w, _: {"accuracy": jnp.mean((x @ w > 0) == (Y > 0))},
        init=lambda key: (jnp.array([-1.0, -2.0]), None),
        loss=lambda w, state, b, key: (
            optax.sigmoid_binary_cross_entropy(b[0] @ w, b[1]).mean(),
            state,
        ),
        data=(x, Y > 0),
        steps=200,
        record_every=2,
    )
    same = {"up": (sgd, {"learning_rate": rates}), "down": (sgd, {"learning_rate": rates[::-1]})}
    found = short_study(easy, same, metric="accuracy", maximize=True)
    assert [row["setting"]["learning_rate"] for row in found.table] == [1, 1]
    assert speedup(found, "up") == [1, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["time_alone", "executor", "usual"])
def test_seconds_never_include_compiling(way):
    def slow_to_compile(event, seconds, **_):
        time.sleep(2 * ("backend_compile" in event and _.get("fun_name") == "jit(advance)"))

    jax.monitoring.register_event_duration_secs_listener(slow_to_compile)
    with ThreadPoolExecutor(1) as pool:
        options = {"time_alone": {"time_alone": True}, "executor": {"executor": pool}, "usual": {}}
        found = short_study(regression(steps=101 + len(way)), {"a": sgd(0.1)}, **options[way])
    jax.monitoring.unregister_event_duration_listener(slow_to_compile)
    assert sum(each["seconds"] for each in found.trials) < 2


def test_seconds_are_compared_only_between_like_chunks_on_like_devices(tmp_path, monkeypatch):
    short_study(regression(), {"a": sgd(0.01)}, folder=tmp_path, seeds=4)
    short_study(regression(), {"like": sgd(0.01)}, folder=tmp_path, seeds=6)
    short_study(regression(), {"alone": sgd(0.01)}, folder=tmp_path, time_alone=True)
    monkeypatch.setattr("sqnjax.studies.running._chunk.describe_device", lambda _: "another")
    short_study(regression(), {"elsewhere": sgd(0.01)}, folder=tmp_path, seeds=4)
    rows = (found := Study.load(tmp_path)).against("a")
    assert [math.isnan(each["speedup_seconds"]) for each in rows] == [False, True, True]
    assert "other devices" in rows[2]["note"]
    with pytest.warns(RuntimeWarning, match="leaves out"):
        found.profile("a")


def test_the_table_shows_oracle_calls_only_if_they_are_unequal():
    assert "320" in str(short_study(regression(), {"a": sgd(0.05), "b": sqnjax.sdbfgs(0.05)}))
    assert "oracle calls" not in str(short_study(regression(), {"a": sgd(0.05), "b": sgd(0.01)}))


def accuracy(w, _):
    return {"accuracy": jnp.mean((X @ w > 0) == (Y > 0)), "loss": error(w)}


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        (LogRange(1e-4, 1e-2), {"trials": 8}, "learning_rate = .* at the edge"),
        ([1e-5, 0.03], {"metric": "accuracy"}, "raises 'accuracy'.*maximize=True"),
        ([1e-5, 0.03], {"maximize": True}, "lowers 'loss'.*maximize=False"),
        ((1e-4, 0.1), {}, r"two values.*LogRange\(0.0001, 0.1\)"),
    ],
)
def test_a_likely_slip_gets_a_warning(rates, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        short_study(regression(accuracy), {"a": (sgd, {"learning_rate": rates})}, **options)


def tried(found):
    return [each["setting"] for each in found.trials if each["phase"] == "tune"]


@pytest.mark.filterwarnings("ignore:.*edge of its space")
def test_the_order_of_keys_changes_nothing_and_defaults_come_first():
    def factory(a, b, c, d, e=0.25):
        return sgd(0.01 * (a + b + c + d + e))

    first, second = (
        tried(
            short_study(regression(), {"a": (factory, dict.fromkeys(names, Range(0, 1)))}, trials=8)
        )
        for names in ("abcde", "ecdba")
    )
    assert first == second
    assert first[0] == dict.fromkeys("abcd", 0.5) | {"e": 0.25}
    assert not any(x[m] == x[n] for x in first[1:6] for m, n in itertools.combinations("abcde", 2))


def test_a_setting_at_which_the_factory_raises_is_a_failed_trial(tmp_path):
    def factory(rate):
        if not rate < 0.06:
            raise ValueError("too large")
        return sgd(rate)

    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="2 of 4 settings count as failed.*too large"):
            found = short_study(
                regression(), {"a": (factory, {"rate": [0.01, 0.05, 0.1, 0.2]})}, folder=tmp_path
            )
    assert [each["status"] == Status.DIVERGED for each in found.trials[:4]] == [0, 0, 1, 1]
    assert (found.table[0]["setting"], Study.load(tmp_path).table) == ({"rate": 0.05}, found.table)


def test_a_search_that_another_method_finished_stays_finished(tmp_path, monkeypatch):
    def old_way(space, tried, badness, trials, *_):
        return [] if tried else [{"learning_rate": 0.01 * 1.5**i} for i in range(trials)]

    entry, ran = {"a": (sgd, {"learning_rate": LogRange(1e-3, 10)})}, []
    with monkeypatch.context() as patch:
        patch.setattr("sqnjax.studies.searching._tuning.next_settings", old_way)
        patch.setattr("sqnjax.studies.searching._tuning.METHOD", "")
        old = short_study(regression(), entry, trials=10, folder=tmp_path)
    again = short_study(regression(), entry, trials=10, folder=tmp_path, callback=ran.append)
    assert (again.trials, ran) == (old.trials, [])
    assert tried(short_study(regression(), entry, trials=12, folder=tmp_path))[:10] == tried(old)


@pytest.mark.parametrize("best", [1e-6, 3e-2, 1e4])
def test_tunable_finds_a_rate_anywhere(best):
    def loss(w, state, batch, key):
        return jnp.sum(jnp.array([1, 0.1, 0.01]) * (w - 1) ** 2) / best, state

    task = regression(lambda w, _: {"loss": best * loss(w, *[None] * 3)[0]}, loss=loss)
    found = short_study(task, {"sgd": sqnjax.tunable(sgd)}, seeds=1)
    assert 0.7 < found.table[0]["setting"]["learning_rate"] / best < 3


def test_tunable_warms_up_decays_and_passes_on_other_settings():
    def moves(entry, **setting):
        tx, ones = entry[0](steps=100, learning_rate=2.0, **setting), jnp.ones(1)
        step = lambda state, _: tx.update(ones, state, ones)[::-1]  # noqa: E731
        return -jax.lax.scan(step, tx.init(ones), length=101)[1][:, 0]

    plain = moves(sqnjax.tunable(lambda rate: sgd(rate)))
    np.testing.assert_array_equal(moves(sqnjax.tunable(lambda speed=1: sgd(speed))), plain)
    assert plain[np.array([0, 4, 52, 100])].tolist() == pytest.approx([0.4, 2, 1, 0])
    decayed = sqnjax.tunable(optax.lion, weight_decay=LogRange(1e-3, 1), b1=0.5)
    np.testing.assert_allclose(moves(decayed, weight_decay=0.5), 1.5 * plain)
    assert tried(short_study(regression(), {"a": decayed}, trials=1))[0]["weight_decay"] == 1e-3
    for function in optax.rprop, optax.sm3, optax.contrib.schedule_free_adamw:
        assert np.isfinite(moves(sqnjax.tunable(function))).all()
    with pytest.raises(TypeError, match="function of the learning rate"):
        sqnjax.tunable(sgd(0.1))


@pytest.mark.filterwarnings("ignore:.*edge of its space")
def test_max_seconds_cuts_all_searches_alike_and_confirms():
    optimizers = {
        "a": sqnjax.tunable(sgd),
        "b": (optax.adam, {"learning_rate": [0.01 * i for i in range(1, 200)]}),
    }
    with pytest.warns(RuntimeWarning, match="max_seconds ended the tuning"):
        found = short_study(regression(), optimizers, trials=200, max_seconds=1e-3)
    counts = [
        sum(x["optimizer"] == name and x["phase"] == "tune" for x in found.trials) for name in "ab"
    ]
    assert 0 < counts[0] == counts[1] < 200
    assert [row["seeds"] for row in found.table] == [3, 3]


def test_reporting_judges_the_same_choices_by_another_metric_and_retrain_gives_the_weights():
    task = regression(
        lambda w, _: {"loss": error(w), "test": -jnp.sum((w - jnp.array([1, -2, 3])) ** 2)}
    )
    tuned = short_study(task, {"slow": sgd(0.01), "fast": (sgd, {"learning_rate": [0.01, 0.05]})})
    found = tuned.reporting("test", maximize=True)
    assert [x["setting"] for x in found.table] == [x["setting"] for x in tuned.table]
    assert found.table[1]["mean"] == pytest.approx(np.mean([x["test"] for x in tuned.trials[-3:]]))
    assert found.against("slow")[0]["lower"] > 0 > tuned.against("slow")[0]["upper"]
    assert found.verdict.startswith("fast has the best final value of test")
    assert error(found.retrain().params[0]) == pytest.approx(tuned.trials[-3]["loss"])
    assert found.retrain(optimizer="slow").metrics["loss"] == pytest.approx(tuned.trials[0]["loss"])
    with pytest.raises(ValueError, match="none of your functions"):
        pickle.loads(pickle.dumps(found)).retrain()
    with pytest.raises(ValueError, match=r"no metric 'other'"):
        tuned.reporting("other")
    with pytest.raises(ValueError, match="maximize=True"):
        tuned.reporting("test")
    with pytest.warns(RuntimeWarning, match="maximize=True"):
        tuned.reporting("test", maximize=False)


def test_the_training_curves_cost_no_gradient():
    whole = regression(data=None, sample=lambda key, size: (X, Y), steps=12, record_every=4)
    found = short_study(whole, {"a": sgd(0.1)}, seeds=1)
    w, losses, norms = sqnjax.train(whole, sgd(0.1), key=KEY, until=0).params[0], [], []
    for _ in range(12):
        losses.append(error(w)), norms.append(jnp.linalg.norm(grad := jax.grad(error)(w)))
        w = w - 0.1 * grad
    assert [each["sfo_calls"] for each in found.curves] == [0, 16, 32, 48]
    for name, values in ("training_loss", losses), ("gradient_norm", norms):
        np.testing.assert_allclose(
            [x[name] for x in found.curves[1:]], np.reshape(values, (3, 4)).mean(1)
        )
    assert found.curves[-1]["loss"] == pytest.approx(error(w))


@pytest.mark.slow
def test_a_budget_ends_each_run_as_in_run_and_its_schedule_ends_with_it():
    def decaying(make):
        return lambda rate, steps: make(optax.linear_schedule(rate, 0, steps)), {"rate": [0.1]}

    problem = sqnjax.problems.noisy_quadratic(KEY, 4, spectrum=(0.1, 1))
    task = sqnjax.Task.of(
        problem, evaluate=lambda x: {"loss": problem.gradient_norm(x)}, batch_size=2, steps=10**6
    )
    makers = {"sgd": sgd, "sdbfgs": sqnjax.sdbfgs, "scbb": sqnjax.scbb}
    found = short_study(task, {name: decaying(x) for name, x in makers.items()}, max_sfo_calls=120)
    for row, make, steps in zip(found.table, makers.values(), (60, 30, 50), strict=True):
        runs = sqnjax.run(
            problem,
            decaying(make)[0](0.1, steps),
            key=KEY,
            num_runs=3,
            batch_size=2,
            max_sfo_calls=120,
        )
        assert (row["sfo_calls"], row["mean"]) == (
            120,
            pytest.approx(runs.summary(problem.gradient_norm).mean),
        )
    assert found.retrain(optimizer="sdbfgs").steps == 30


@pytest.mark.parametrize("options", [{}, {"max_sfo_calls": 160}])
def test_the_random_iterate_is_paired_across_optimizers(options, tmp_path):
    optimizers, ran = {"sgd": sgd(0.05), "sdbfgs": sqnjax.sdbfgs(0.05)}, []
    options |= {"output": sqnjax.RandomIterate(), "seeds": 60, "folder": tmp_path}
    found = short_study(regression(), optimizers, **options)
    ours, theirs = np.reshape([each["steps"] for each in found.trials], (2, -1))
    np.testing.assert_array_equal(ours // (2 if "max_sfo_calls" in options else 1), theirs)
    assert (ours.min() < 4, 35 < ours.max() < 40) == (True, True)
    assert found.retrain(optimizer="sgd").metrics["loss"] == pytest.approx(found.trials[0]["loss"])
    assert np.isfinite(speedup(found, "sgd", "speedup_sfo_calls")).all()
    again = short_study(regression(), optimizers, callback=ran.append, **options)
    assert (without_seconds(again.trials), ran) == (without_seconds(found.trials), [])
    with pytest.warns(RuntimeWarning, match="has changed"):
        assert {
            x["steps"] for x in short_study(regression(), optimizers, folder=tmp_path).trials
        } == {40}


def test_given_probabilities_choose_the_iterate():
    output = sqnjax.RandomIterate(np.eye(40)[[3, 30]].mean(axis=0))
    found = short_study(regression(), {"a": sgd(0.05)}, output=output, seeds=20)
    assert {each["steps"] for each in found.trials} == {3, 30}
