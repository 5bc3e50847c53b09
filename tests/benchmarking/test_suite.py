"""The tasks, and what the stored trials show of them."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import sqnjax
from sqnjax.benchmarking import _evidence, _stored
from sqnjax.studies._results import gathered
from sqnjax.studies._trials import TrialId
from sqnjax.studies.judging._leaderboard import HELD_OUT
from sqnjax.tasks._suite import MEMBERS, QUICK

RELEASED = Path(__file__).parent.parent / "released" / "suite-1.json"
SHAPED_KADAMW = {
    *("transformer", "convolutional", "autoencoder"),
    *("physics_informed", "recurrent", "flow_matching"),
}


def stored_study(task):
    stored, aim = _stored.StoredTrials.read(task), {"metric": "validation", "maximize": False}
    index = {"aim": aim, "machines": [], "searches": stored.searches}
    return gathered(index, {TrialId.of(each): each for each in stored.trials})


def test_half_of_the_tasks_are_held_out_and_none_of_those_shaped_kadamw():
    held_out = {name for name, each in MEMBERS.items() if HELD_OUT in each.regimes}
    assert 2 * len(held_out) == len(MEMBERS) >= 14
    assert MEMBERS.keys() - held_out >= SHAPED_KADAMW
    assert not held_out & {*QUICK}


@pytest.mark.parametrize("name", MEMBERS)
def test_a_task_takes_steps_and_a_batch_size_and_has_both_metrics(name):
    task = getattr(sqnjax.tasks, name)(steps=7, batch_size=3)
    assert (task.steps, task.batch_size) == (7, 3)
    metrics = jax.eval_shape(lambda key: task.evaluate(*task.init(key)), jax.random.key(0))
    assert {name: x.shape for name, x in metrics.items()} == {"validation": (), "test": ()}


@pytest.mark.parametrize("name", MEMBERS)
def test_a_tasks_regimes_are_true_of_it(name):
    task, regimes = MEMBERS[name].make(), MEMBERS[name].regimes
    assert ("small batches" in regimes) == (task.batch_size <= 16)
    assert ("large batches" in regimes) == (task.batch_size >= 256)
    assert ("short runs" in regimes) == (task.steps <= 400)
    assert ("long runs" in regimes) == (task.steps >= 1000)


def test_no_held_out_image_is_trained_on():
    train, validation, test = (
        {image.tobytes() for image in images} for images, _ in sqnjax.tasks._data.mnist()
    )
    assert (len(validation), len(test)) == (1000, 1000)
    assert len(train | validation | test) == len(train) + 2000


def test_a_missing_extra_gets_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage.data", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install "\.\[tasks\]"'):
        sqnjax.tasks.photograph()


def test_the_stored_trials_are_for_the_released_tasks():
    """Another test shows that today's tasks agree with the stored ones."""
    for name, released in json.loads(RELEASED.read_text()).items():
        assert _evidence.is_same_task(released, _stored.StoredTrials.read(name).task), name


def test_the_stored_trials_are_small_whole_and_hold_no_seconds():
    assert sum(len(each.read_bytes()) for each in _stored.FOLDER.iterdir()) < 2_000_000
    for name in MEMBERS:
        study = stored_study(name)
        assert [(x["optimizer"], x["seeds"]) for x in study.table] == [
            (each, 10) for each in sqnjax.baselines()
        ]
        assert {
            (each["optimizer"] == "tuning_free", each["trials"])
            for each in study._about["searches"]
        } == {(False, 16), (True, 1)}
        assert np.isnan([each["seconds"] for each in study.trials + study.curves]).all()


def test_no_baseline_is_best_at_an_edge_but_for_the_two_cases_in_the_manual():
    def is_at_an_edge(setting, space):
        low, high = (space["learning_rate"][each] for each in ("low", "high"))
        is_inside = 1.5 * low < setting["learning_rate"] < high / 1.5
        return not is_inside or setting["weight_decay"] == max(space["weight_decay"])

    found = [
        (name, each["optimizer"], each["length"])
        for name in MEMBERS
        for each in stored_study(name)._about["searches"]
        if each["space"] and is_at_an_edge(each["setting"], each["space"])
    ]
    assert found == [("adapters", "SDBFGS", 200), ("deblurring", "AdamW", 8000)]


@pytest.mark.parametrize("name", MEMBERS)
def test_tuning_and_the_choice_of_optimizer_both_clearly_matter(name):
    study = stored_study(name)
    outcomes, table = study._outcomes, {row["optimizer"]: row for row in study.table}
    peers = sorted(
        ["AdamW", "SGD", "Schedule-Free AdamW", "Muon", "SOAP"], key=lambda x: table[x]["mean"]
    )
    assert outcomes.race(name, peers[0], peers[-1])[0].difference.upper < 0
    steps = outcomes.full[name, "AdamW"]["length"]
    own = [x for x in study.trials if (x["optimizer"], x["length"]) == ("AdamW", steps)]
    # The first six settings cover the space, so most of them are untuned.
    untuned = np.median([each["validation"] for each in own[:12]])
    assert untuned > table["AdamW"]["upper"]
