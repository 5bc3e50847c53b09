import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import sqnjax
from sqnjax import minimize

INCOME, GROUP = np.arange(50_000, 100_000, 500), np.arange(100) % 2


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("column", "statistic"),
    [
        (INCOME, lambda x: x**2),
        (INCOME, lambda x: jax.vmap(lambda each: each * each)(x)),
        (1000 * INCOME, lambda x: x.sum() / len(x)),
        (INCOME, lambda x: x @ x / len(x)),
        (GROUP.astype(np.uint8), lambda x: x - 1),
        ((INCOME // 500).astype(np.int16), lambda x: 400 * x),
    ],
)
def test_arithmetic_never_wraps(column, statistic):
    fit = minimize(lambda w, x: jnp.mean((w - statistic(x)) ** 2), 0.0, column)
    assert fit.params == pytest.approx(float(np.mean(statistic(1.0 * column))), rel=1e-5)


def by_group(w, batch):
    return jnp.mean((w[batch["group"]] - batch["income"] ** 2 / 1e10) ** 2)


def test_an_index_stays_an_integer_in_a_frame_on_disk_and_in_a_problem(tmp_path, key):
    expected = (INCOME**2 / 1e10).reshape(-1, 2).mean(axis=0)
    frame = pd.DataFrame({"group": GROUP, "income": INCOME})
    np.save(tmp_path / "income.npy", INCOME)
    for data in frame, {"group": GROUP, "income": np.load(tmp_path / "income.npy", mmap_mode="r")}:
        np.testing.assert_allclose(
            minimize(by_group, np.zeros(2), data).params, expected, rtol=1e-5
        )
    problem = sqnjax.problems.finite_sum(by_group, np.zeros(2), frame)
    found = sqnjax.run(problem, optax.sgd(1.0), key=key, batch_size=2000, max_steps=9).params[0]
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_an_index_that_may_also_overflow_gets_a_warning():
    with pytest.warns(RuntimeWarning, match=r"overflow int32.*astype\(float\)"):
        minimize(lambda w, x: jnp.mean((w[x - 50_000] - x**2) ** 2), np.zeros(1), INCOME[:1])


def test_a_matrix_of_signed_and_unsigned_columns():
    frame = pd.DataFrame({"a": np.uint32([3e9] * 4), "b": np.int32([-1e9] * 4)})
    assert minimize(lambda w, x: jnp.mean((w - x) ** 2), 0.0, frame).params == pytest.approx(1e9)
