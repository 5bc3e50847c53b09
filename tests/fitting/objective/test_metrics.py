import jax.numpy as jnp
import numpy as np
import pytest

import sqnjax
from sqnjax import Status, minimize
from tests.fitting.support import regression, squares

X, Y = regression(200, [1, 1])
BEST = np.linalg.lstsq(X, Y)[0]


def with_metrics(w, batch):
    return squares(w, batch), {"residuals": batch[0] @ w - batch[1]}


@pytest.mark.parametrize("num_starts", [None, 2])
def test_the_metrics_are_those_at_the_result(num_starts):
    fit = minimize(with_metrics, np.zeros(2), (X, Y), has_aux=True, num_starts=num_starts).best()
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.aux["residuals"], X @ BEST - Y, atol=1e-9)


def test_metrics_without_the_flag_name_the_fix(key):
    w, tx = jnp.zeros(2), sqnjax.sdlbfgs(0.1)
    with pytest.raises(TypeError, match="pass has_aux=True"):
        minimize(with_metrics, w, (X, Y))
    with pytest.raises(TypeError, match=r"must return \(value, metrics\)"):
        minimize(squares, w, (X, Y), has_aux=True)
    with pytest.raises(TypeError, match="return the loss alone"):
        sqnjax.run(sqnjax.problems.finite_sum(with_metrics, w, (X, Y)), tx, key=key, max_steps=1)
    with pytest.raises(TypeError, match="return the loss alone"):
        tx.update(w, tx.init(w), w, value_fn=with_metrics, batch=(X, Y))
