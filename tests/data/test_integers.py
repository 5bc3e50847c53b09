import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sqnjax
from sqnjax import minimize
from sqnjax.data._integers import without_overflow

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


def test_an_index_that_may_also_overflow_is_refused():
    with pytest.raises(ValueError, match=r"overflow int32.*astype\(float\)"):
        minimize(lambda w, x: jnp.mean((w[x - 50_000] - x**2) ** 2), np.zeros(1), INCOME[:1])


@pytest.mark.parametrize("power", [lambda n: 2**n, lambda n: jnp.power(-2, n) * (-1) ** n])
def test_a_column_as_the_exponent(power):
    n = np.arange(20, 36)
    fit = minimize(
        lambda w, b: jnp.mean((w * power(b[0]) / 1e10 - b[1]) ** 2), 0.0, (n, 2e-10 * 2.0**n)
    )
    assert fit.params == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    "chosen",
    [
        lambda x: jnp.array([1, 60_000])[x] ** 2,
        lambda x: jnp.where(x > 0, 60_000, 1) ** 2,
        lambda x: (x > 0).sum() ** 6,
        lambda x: jnp.array([1, 2])[x].prod(),
        lambda x: jax.lax.switch(x[1], [lambda: 1, lambda: 60_000]) ** 2,
        lambda x: 1 << (35 * x),
    ],
)
def test_a_column_that_only_chooses_among_large_integers_is_refused(chosen):
    with pytest.raises(ValueError, match="overflow int32"):
        without_overflow(chosen, GROUP)


def test_a_matrix_of_signed_and_unsigned_columns():
    frame = pd.DataFrame({"a": np.uint32([3e9] * 4), "b": np.int32([-1e9] * 4)})
    assert minimize(lambda w, x: jnp.mean((w - x) ** 2), 0.0, frame).params == pytest.approx(1e9)


SIDES = np.random.default_rng(0).integers(30_000, 60_000, (50, 2))
AREAS = {
    "prod": lambda s: s.prod(1),
    "sort": lambda s: jnp.sort(s)[:, 0] * jnp.sort(s)[:, 1],
    "cumprod": lambda s: s.cumprod(1)[:, 1],
    "unpacked": lambda s: (lambda a, b: a * b)(*s.T),
    "in a loop": lambda s: jax.lax.map(lambda row: 1.0 * (row[0] * row[1]), s),
    "in a branch": lambda s: jax.lax.cond(
        s[0, 0] > 0, lambda: 1.0 * s.prod(1), lambda: 1.0 * s[:, 0]
    ),
}


def area_error(area):
    return lambda w, batch: jnp.mean((w * 1e-9 * area(batch[0]) - batch[1]) ** 2)


@pytest.mark.parametrize("name", AREAS)
def test_a_product_by_any_route(name):
    fit = minimize(area_error(AREAS[name]), 0.0, (SIDES, 2e-9 * SIDES.prod(1)))
    assert fit.params == pytest.approx(2, rel=1e-5)


def test_in_a_task_and_under_svrg():
    loss, data, key = area_error(AREAS["prod"]), (SIDES, 2e-9 * SIDES.prod(1)), jax.random.key(0)
    task = sqnjax.Task(
        init=lambda key: (0.0, None),
        loss=lambda w, state, batch, key: (loss(w, batch), state),
        data=data,
        batch_size=5,
        steps=50,
    )
    for tx in (
        optax.sgd(0.05),
        optax.chain(sqnjax.svrg(loss, data, snapshot_every=5), optax.sgd(0.05)),
    ):
        assert sqnjax.train(task, tx, key=key).params[0] == pytest.approx(2, rel=1e-4)


def test_the_usual_uses_of_labels_leave_them_alone():
    def loss(labels):
        table = jnp.ones((7, 7))
        embedded = jax.lax.scan(lambda total, each: (total + table[each], None), table[0], labels)[
            0
        ]
        counted = (
            jnp.bincount(labels, length=7) @ embedded + table[labels % 2, labels // 2 - 1].sum()
        )
        counted += (
            jax.lax.scan(lambda n, x: (n + (x > 0), None), 0, labels)[0]
            * jnp.cumprod(labels != 6).sum()
        )
        counted += table[jnp.argsort(labels), jnp.roll(labels, 1)]
        return counted + optax.softmax_cross_entropy_with_integer_labels(table, labels)

    assert without_overflow(loss, np.arange(7)).dtype.kind == "i"


UNARY = [
    *(jnp.negative, jnp.abs, jnp.square, jnp.sign, jnp.sort, jnp.cumsum, jnp.cumprod, jnp.flip),
    *(jnp.sum, jnp.prod, jnp.max, jnp.ptp, jnp.diff),
    lambda x: x**3,
    lambda x: 3 ** jnp.clip(x, 0, 25),
    lambda x: x // 7,
    lambda x: x % 1000,
    lambda x: jnp.clip(x, -9, 9),
    lambda x: jnp.roll(x, 1),
    lambda x: jnp.take(x, jnp.argsort(x)),
    lambda x: x * jnp.arange(4) * 30_000,
    lambda x: x.at[jnp.array([0, 0])].add(x[:2]),
    lambda x: x.at[0].multiply(x[1]),
    lambda x: jnp.polyval(x[:3], x),
    lambda x: jnp.trace(jnp.outer(x, x)),
    lambda x: jax.lax.fori_loop(0, 20, lambda _, each: each + each, x),
]
BINARY = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    jnp.maximum,
    jnp.dot,
    lambda a, b: jnp.where(a > b, a, b),
]
EXPRESSIONS = st.recursive(
    st.sampled_from([0, 1]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)


def evaluated(expression, columns):
    if isinstance(expression, int):
        return columns[expression]
    found = expression[0](*(evaluated(each, columns) for each in expression[1:]))
    return jnp.resize(found, 4)


@settings(max_examples=150)
@given(EXPRESSIONS, st.sampled_from([9, 300, 50_000, 2**31 - 1]), st.sampled_from([0, -1]))
def test_no_expression_differs_in_silence_from_its_value_on_floats(expression, largest, sign):
    columns = list(np.random.default_rng(0).integers(sign * largest, largest, (2, 4)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        kept = without_overflow(lambda batch: evaluated(expression, batch), columns)
    with jax.enable_x64():  # the floats are exact here, and the integers still have 32 bits
        narrow = [x.astype("int32" if x.dtype.kind == "i" else float) for x in kept]
        exact = evaluated(expression, [jnp.asarray(each, float) for each in columns])
        widened = evaluated(expression, list(map(jnp.asarray, narrow)))
    found = (
        evaluated(expression, list(map(jnp.asarray, kept)))
        if all(x.dtype.kind == "i" for x in kept)
        else widened
    )
    assert said or np.allclose(np.asarray(found, float), exact, rtol=1e-9, atol=0, equal_nan=True)
