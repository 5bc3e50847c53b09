import functools
import gc
import warnings
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from sqnjax import Status, minimize
from sqnjax.data._rows import Rows
from tests.fitting.support import logit, regression, squares

RNG = np.random.default_rng(0)
DATA = regression(1009, np.ones(4))  # a prime number of rows


# One start is driven from Python, and several are compiled as one batch.
one_start_or_several = pytest.mark.parametrize(
    "starts", [None, pytest.param(4, marks=pytest.mark.slow)]
)


@one_start_or_several
def test_unscaled_columns_sorted_labels_and_mixed_dtypes(starts):
    x, y = load_wine(return_X_y=True)  # sorted by class, with columns from 0.1 to 1,000
    data = {
        "small": x[:, :-1].astype(np.float32),
        "proline": x[:, -1].astype(np.int16),
        "y": pd.Series(y == 1),
    }

    def loss(params, batch):
        scores = (
            batch["small"] @ params["w"][:-1] + batch["proline"] * params["w"][-1] + params["b"]
        )
        return optax.sigmoid_binary_cross_entropy(scores, batch["y"]).mean() + params["w"] @ params[
            "w"
        ] / (2 * len(y))

    fit = minimize(loss, {"w": np.zeros(13), "b": 0.0}, data, max_epochs=300, num_starts=starts)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(x, y == 1)
    np.testing.assert_allclose(
        fit.loss,
        loss({"w": peer.coef_[0], "b": peer.intercept_[0]}, data | {"y": y == 1}),
        rtol=1e-6,
    )


@pytest.mark.parametrize("x64", [True, False])
@one_start_or_several
def test_columns_eight_orders_of_magnitude_apart(x64, starts):
    data = regression(5003, np.geomspace(1e-4, 1e4, 12))
    with jax.enable_x64(x64):
        fit = minimize(squares, np.zeros(12), data, num_starts=starts)
    np.testing.assert_allclose(fit.loss, np.linalg.lstsq(*data)[1][0] / 5003, rtol=1e-5)


@pytest.mark.parametrize("x64", [True, False])
@one_start_or_several
def test_poisson_regression_that_overflows_on_a_bold_step(x64, starts):
    x = RNG.normal(size=(2000, 3)) * [1, 30, 1e5]
    y = RNG.poisson(np.exp(4 + x @ [0.5, 0.01, 3e-6]))

    def loss(w, batch):
        scores = batch[0] @ w[1:] + w[0]
        return jnp.mean(jnp.exp(scores) - batch[1] * scores)

    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(x / x.std(0), y)
    with jax.enable_x64(x64):
        fit = minimize(loss, np.zeros(4), (x, y), num_starts=starts)
    expected = [peer.intercept_, *peer.coef_ / x.std(0)]
    np.testing.assert_allclose(np.atleast_2d(fit.params), [expected] * (starts or 1), rtol=1e-3)
    assert (fit.history.metrics["learning_rate"].min(axis=-1) < 0.03).all()  # It did back off.


@pytest.mark.parametrize("rows", [1, 7])
def test_fewer_rows_than_a_batch(rows, key):
    data = tuple(leaf[:rows] for leaf in DATA)
    fit = minimize(squares, jnp.zeros(4), data, key=key)
    assert fit.status == Status.CONVERGED
    assert fit.loss == pytest.approx(float(squares(np.linalg.lstsq(*data)[0], data)), abs=1e-12)


def test_statuses_history_plot_and_no_second_compilation(key, compilations):
    loss = functools.partial(squares)  # a function that no other test has compiled

    def fit(start, **options):
        return minimize(loss, start, DATA, key=key, **{"tolerance": 1e-3} | options)

    solution, loose = np.linalg.lstsq(*DATA)[0], fit(np.zeros(4), memory_size=20)
    assert (loose.status, loose.message[:9]) == (Status.CONVERGED, "Converged")
    assert (
        1e-9
        < np.linalg.norm(jax.grad(squares)(loose.params, DATA))
        == pytest.approx(loose.gradient_norm)
    )
    assert loose.gradient_norm <= 1e-3
    assert (np.diff(loose.history.metrics["loss"]) <= 0).all()
    assert loose.plot(Figure().subplots()).lines[0].get_xdata()[-1] == loose.sfo_calls

    assert fit(solution).sfo_calls == 1009
    for options in {}, {"memory_size": 20}:
        with pytest.warns(RuntimeWarning, match="Raise the tolerance"):
            assert fit(np.zeros(4), tolerance=0, **options).status == Status.STALLED

    assert {"jit(_part)", "jit(_inner_loop)", "jit(_apply)"} <= set(compilations)
    compilations.clear()
    assert fit(np.ones(4), tolerance=1e-5, max_epochs=60).status == Status.CONVERGED
    batched = functools.partial(fit, memory_size=20, max_epochs=100)
    timid = batched(np.zeros(4), learning_rate=1e-9, increase_factor=1)
    assert timid.status == Status.OUT_OF_BUDGET
    for start in solution, solution + 1e-3:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            reckless = batched(start, learning_rate=1e12, decrease_factor=0.99, tolerance=0)
        assert (
            reckless.loss
            <= reckless.history.metrics["loss"][0]
            == pytest.approx(squares(start, DATA))
        )
    assert {"jit(_part)", "jit(_inner_loop)", "jit(_apply)"}.isdisjoint(compilations)


@pytest.mark.parametrize("max_epochs", [1, 2, 3.5, 12, 45, 46, 52, 60, 75])
@pytest.mark.parametrize("rows", [1009, 270_000])
def test_max_epochs_caps_all_work(max_epochs, rows):
    x, y = regression(rows, np.ones(4))
    fit = minimize(logit, np.zeros(4), (x, y > 0), max_epochs=max_epochs)
    assert rows <= fit.sfo_calls <= max_epochs * rows
    assert fit.loss == pytest.approx(float(logit(fit.params, (x, y > 0))), rel=1e-14)
    assert fit.history.sfo_calls.shape == (int(max_epochs),)
    assert fit.status == Status.CONVERGED or max_epochs < 60


def test_a_hessian_counts_as_one_gradient_more_than_its_columns():
    seen = []

    def loss(w, batch):
        jax.debug.callback(lambda: seen.append(len(batch[1])))
        return squares(w, batch)

    fit = minimize(loss, jnp.zeros(4), DATA)
    hessians = 2  # at the start and at the end
    assert fit.sfo_calls == sum(seen) + hessians * 4 * 1009


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 50}], ids=["dense", "batched"])
def test_python_jit_and_vmap_drive_it_to_the_same_fit(options):
    def fit(y):
        return minimize(logit, jnp.ones(4), (DATA[0], y), **options)

    labels = np.stack([DATA[1] > 0, DATA[1] > 1])
    together = jax.jit(jax.vmap(fit))(labels)
    apart = jax.tree.map(lambda *leaves: np.stack(leaves), *map(fit, labels))
    chex.assert_trees_all_equal_shapes_and_dtypes(together, apart)
    np.testing.assert_allclose(together.params, apart.params, rtol=1e-9)
    assert (together.status == Status.CONVERGED).all()


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_many_parameters_converge_on_measured_curvature():
    x, y = regression(1500, np.geomspace(1e-3, 1e3, 1100))
    penalty = 0.1 * x.var(axis=0)
    fit = minimize(lambda w, batch: squares(w, batch) + penalty @ w**2, np.zeros(1100), (x, y))
    expected = np.linalg.solve(x.T @ x / 1500 + np.diag(penalty), x.T @ y / 1500)
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params * x.std(axis=0), expected * x.std(axis=0), atol=1e-7)


def test_a_callback_sees_the_fit_so_far_and_can_stop_it():
    losses = []

    def watch(fit):
        losses.append(float(fit.loss))
        return fit.steps == 3

    fit = minimize(logit, np.zeros(4), (DATA[0], DATA[1] > 0), callback=watch)
    assert (fit.status, fit.message) == (Status.OUT_OF_BUDGET, "Stopped by the callback.")
    assert losses == fit.history.metrics["loss"][1:4].tolist()


def test_a_mesh_shares_the_chunks_of_large_data():
    x, y = regression(300_001, np.ones(4))
    fit = minimize(squares, np.zeros(4), (x, y), mesh=jax.make_mesh((3,), ("rows",)))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x, y)[0], rtol=1e-10)


@pytest.mark.usefixtures("frozen_heap")
def test_a_loop_of_new_losses_keeps_only_the_last_programs():
    def fit(shift):
        def loss(x):
            return (x - shift) ** 2

        assert minimize(loss, 0.0).params == shift
        return weakref.ref(loss)

    losses = [fit(shift) for shift in range(30)]
    gc.collect()
    assert losses[0]() is None


def test_every_gradient_is_counted_and_the_budget_holds(key, capsys):
    seen = []

    def loss(w, batch):
        jax.debug.callback(lambda w: seen.append(len(batch[1])), w)
        return squares(w, batch)

    fit = minimize(
        loss,
        jnp.zeros(4),
        DATA,
        key=key,
        max_epochs=9.5,
        batch_size=50,
        pair_batch_size=70,
        progress=True,
    )
    assert set(seen) == {50, 70, 1009}
    assert 8.5 * 1009 < fit.sfo_calls == sum(seen) <= 9.5 * 1009
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_several_starts_find_different_minima(key):
    def loss(z, batch):
        return jnp.mean(jnp.abs(z**2 - batch) ** 2) + 0.1 * z.real

    def init(key):
        return jax.random.normal(key, dtype=complex)

    fits = minimize(loss, init, RNG.normal(4, 1, 300), key=key, num_starts=8)
    assert set(np.round(fits.params).tolist()) == {-2, 2}
    assert np.round(fits.best().params) == -2


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_rows_and_it_lowers_for_accelerators(key):
    program = jax.jit(
        lambda data: minimize(squares, jnp.zeros(20), data, key=key, batch_size=64).params
    )

    def data(rows):
        return jax.ShapeDtypeStruct((rows, 20), float), jax.ShapeDtypeStruct((rows,), float)

    small, large = (
        program.lower(data(rows)).compile().memory_analysis().temp_size_in_bytes
        for rows in (10**4, 10**8)
    )
    assert large < min(1.2 * small, 10**7)  # That is less than a bit for each row.
    text = jax.export.export(program, platforms=["cuda", "tpu"])(data(10**8)).mlir_module()
    assert "callback" not in text


@pytest.mark.parametrize("count", [1, 2, 12, 97])
def test_a_lap_of_batches_meets_every_row_once(count):
    rows, first, met = Rows.place(jnp.arange(count), None), jnp.int32(count - 1), []
    for size in count // 2, count - count // 2:
        batch, first = rows.batch(first, size)
        met += batch.tolist()
    chex.assert_equal(sorted(met), list(range(count)))


def with_nan(array, value=np.nan):
    return np.where(np.arange(len(array)) == 3, value, array)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (DATA[0], with_nan(DATA[1]))}, r"data\[1\] is NaN.*first in row 3"),
        (
            {"data": (DATA[0], jnp.asarray(with_nan(DATA[1])))},
            r"data\[1\] is NaN.*first in row 3",
        ),
        (
            {"data": {"x": DATA[0], "y": with_nan(DATA[1], -np.inf)}},
            r"data\['y'\] is NaN or infinite",
        ),
        ({"data": (DATA[0], DATA[1][1:])}, r"data\[0\] has 1009, data\[1\] has 1008"),
        ({"data": (DATA[0][:0], DATA[1][:0])}, "no rows"),
        ({"data": jnp.ones((10**5, 3)).at[7, 1].set(jnp.nan)}, "data is NaN.*first in row 7"),
        ({"data": None}, "no rows"),
        ({"data": (DATA[0], list(DATA[1]))}, "Turn lists into arrays"),
        ({"data": (DATA[0], np.array(["a"] * 1009))}, r"data\[1\] has dtype <U1"),
        ({"loss": lambda w, batch: batch[0] @ w}, "one real number.*Take the mean"),
        ({"loss": lambda w, batch: jnp.log(w.sum())}, "The loss is NaN or overflows at the start"),
        (
            {"loss": lambda w, batch: jnp.sqrt(w @ w)},
            "The gradient is NaN or overflows at the start",
        ),
        ({"params": np.zeros(4, int)}, "params has dtype int"),
        ({"max_epochs": 0.5}, "Pass 1 or more"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"decrease_factor": 2}, "below 1"),
    ],
)
def test_bad_input_is_explained(change, message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"loss": squares, "params": jnp.zeros(4), "data": DATA, "key": key} | change)


def test_values_too_large_for_32_bits_are_refused():
    with jax.enable_x64(False):
        for column, message in [
            (np.full(1009, 1e60), "infinite as float32"),
            (np.full(1009, 2**40), "fit in int32"),
        ]:
            with pytest.raises(ValueError, match=message):
                minimize(squares, jnp.zeros(4), (DATA[0], column), key=jax.random.key(0))
