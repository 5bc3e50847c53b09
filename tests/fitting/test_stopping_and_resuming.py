import json
import pickle
import shutil
import signal
import threading
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqnjax
from sqnjax import Status, minimize, minimize_expectation
from tests.fitting.support import logit, regression, squares

RELEASED = Path(__file__).parent.parent / "released" / "fits-1"
X, Y = regression(400, np.geomspace(0.1, 10, 4))
PROBLEM = sqnjax.problems.finite_sum(logit, np.zeros(4), (X, Y > 0))


def on_data(labels=Y > 0, start=(0.0,) * 4, **options):
    return minimize(logit, np.array(start), (X, labels), **options)


def on_draws(seed=0, **options):
    return minimize_expectation(PROBLEM, key=jax.random.key(seed), tolerance=3e-3, **options)


def on_many_rows(**options):
    x, y = regression(300_000, np.geomspace(0.1, 10, 4))
    return minimize(logit, np.zeros(4), (x, y > 0), **options)


FITS = {
    "dense": on_data,
    "only_bounds": lambda **options: on_data(bounds=(None, 5), **options),
    "only_l1": lambda **options: on_data(l1=0.01, **options),
    "batched": lambda **options: on_data(memory_size=5, **options),
    "bounded": lambda **options: on_data(l1=0.01, bounds=(None, 5), **options),
    "bounded_batched": lambda **options: on_data(
        l1=0.01, bounds=(None, 5), memory_size=5, **options
    ),
    "expectation": on_draws,
    "bounded_expectation": lambda **options: on_draws(l1=0.01, bounds=(None, 5), **options),
}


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


@pytest.mark.parametrize("options", [{}, {"num_starts": 2}])
@pytest.mark.parametrize("name", ["dense", "expectation"])
def test_the_time_limit(name, options):
    fit = FITS[name](max_seconds=0, **options).best()
    assert (fit.status, fit.steps <= 5) == (Status.OUT_OF_BUDGET, True)
    assert "max_seconds" in fit.message


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("options", [{}, {"num_starts": 2}])
def test_ctrl_c_returns_the_best_point_so_far(options):
    once = threading.Lock()

    def interrupt(x):
        if x[0] > 0 and once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            threading.Event().wait(0.3)

    def loss(x):
        jax.debug.callback(interrupt, x)
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        fit = minimize(loss, np.array([-1.2, 1]), **options).best()
    assert 0.1 < fit.loss < 4


def test_a_fit_stopped_on_a_sample_keeps_its_progress():
    data = regression(300_000, np.ones(4))
    fit = minimize(squares, np.zeros(4), data, callback=lambda fit: True)
    assert fit.loss == pytest.approx(squares(fit.params, data))
    assert fit.loss < 1.1


def test_python_is_needed_to_watch():
    with pytest.raises(ValueError, match="max_seconds needs Python"):
        jax.jit(lambda: on_data(max_seconds=1))()


def test_the_bar_shows_the_loss_and_a_fit_prints_briefly(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    fit = on_data(progress=True)
    assert f"loss {fit.loss:.8g}" in capsys.readouterr().err
    assert str(fit).splitlines() == [
        fit.message,
        f"  loss {fit.loss:.8g}, gradient norm {fit.gradient_norm:.2g}",
        f"  {fit.steps} steps, {fit.sfo_calls:,} oracle calls",
    ]
    assert "best of 2 starts, of which 2" in repr(jax.tree.map(lambda x: jnp.stack([x, x]), fit))
