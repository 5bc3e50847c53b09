import json
import pickle
import shutil
from pathlib import Path

import chex
import numpy as np
import pytest

import sqnjax
from sqnjax import Status
from tests.fitting.engine.fits import FITS, X, Y, on_data, on_many_rows
from tests.fitting.support import logit

RELEASED = Path(__file__).parents[2] / "released" / "fits-1"


def after_a_few_steps(fit):
    return fit.steps >= 4


@pytest.mark.parametrize("name", FITS)
def test_a_resumed_fit_is_the_one_that_never_stopped(name, tmp_path):
    assert "callback" in FITS[name](checkpoint=tmp_path, callback=after_a_few_steps).message
    whole, steps = FITS[name](), []
    resumed = FITS[name](checkpoint=tmp_path, callback=lambda fit: steps.append(fit.steps))
    chex.assert_trees_all_equal(resumed, whole, FITS[name](checkpoint=tmp_path))
    assert steps[0] > 4


@pytest.mark.parametrize("name", FITS)
def test_a_released_checkpoint_resumes(name, tmp_path):
    steps, folder = [], shutil.copytree(RELEASED / name, tmp_path / name)
    fit = FITS[name](checkpoint=folder, callback=lambda fit: steps.append(fit.steps))
    assert (fit.status, steps[0] > 4) == (Status.CONVERGED, True)
    best = FITS[name if "only" in name else "bounded" if "bounded" in name else "dense"]()
    l1 = 0.01 * ("bounded" in name or "l1" in name)
    loss = logit(fit.params, (X, Y > 0)) + l1 * abs(fit.params).sum()
    assert abs(loss - best.loss) < (3e-3 if "expectation" in name else 1e-12)


def test_a_released_checkpoint_on_a_sample_of_the_rows_resumes(tmp_path):
    steps, folder = [], shutil.copytree(RELEASED / "on_a_sample", tmp_path / "saved")
    fit = on_many_rows(checkpoint=folder, callback=lambda fit: steps.append(fit.steps))
    assert (fit.status, steps[0]) == (Status.CONVERGED, 2)
    np.testing.assert_allclose(fit.params, on_many_rows().params, rtol=1e-6)


def test_a_released_pickle_of_each_kind_of_fit_opens_whole():
    found = pickle.loads(RELEASED.with_suffix(".pickle").read_bytes())
    for fit, shown in found.values():
        assert (type(fit), repr(fit)) == (sqnjax.Fit, shown)
    assert found["several_starts"][0].best().params.shape == (4,)
    assert found["with_aux"][0].aux["norm"] == pytest.approx(sum(found["dense"][0].params ** 2))


def test_a_larger_budget_carries_on(tmp_path):
    first = on_data(checkpoint=tmp_path, max_epochs=12)
    same, more = on_data(checkpoint=tmp_path, max_epochs=12), on_data(checkpoint=tmp_path)
    assert (first.status, more.status) == (Status.OUT_OF_BUDGET, Status.CONVERGED)
    assert first.sfo_calls == same.sfo_calls < more.sfo_calls
    np.testing.assert_allclose(more.params, on_data().params, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("dense", {"labels": Y > 0.1}, "its loss was"),
        ("dense", {"l1": 0.1}, "bounds and l1"),
        ("dense", {"start": np.zeros(4, np.float32)}, "params was"),
        ("dense", {"memory_size": 9}, "settings was"),
        ("expectation", {"seed": 1}, "its loss was"),
    ],
)
def test_another_problem_is_refused(name, change, message, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    with pytest.raises(ValueError, match=f"does not match this problem.*{message}"):
        FITS[name](checkpoint=folder, **change)
    with pytest.raises(ValueError, match="does not match this problem"):
        FITS["expectation" if name == "dense" else "dense"](checkpoint=folder)


@pytest.mark.parametrize(
    ("text", "message"), [(json.dumps({"format_version": 99}), "newer sqnjax"), ("{", "damaged")]
)
def test_an_unreadable_checkpoint_is_explained(text, message, tmp_path):
    folder = shutil.copytree(RELEASED / "dense", tmp_path / "dense")
    (folder / "1/about/metadata").write_text(text)
    with pytest.raises(ValueError, match=message):
        on_data(checkpoint=folder)
