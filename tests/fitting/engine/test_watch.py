import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqnjax import Status, minimize
from tests.fitting.engine.fits import FITS, on_data
from tests.fitting.support import regression, squares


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
