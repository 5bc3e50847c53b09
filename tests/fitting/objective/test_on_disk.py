import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import zarr

import sqnjax
from sqnjax import Status, minimize
from tests.fitting.support import Reader, logit, regression, squares

X, Y = regression(5003, np.geomspace(0.01, 100, 5))
BEST = np.linalg.lstsq(X, Y)[0]


@pytest.fixture(params=["memory map", "HDF5", "Zarr"])
def stored(request, tmp_path):
    if request.param == "HDF5":
        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield file.create_dataset("x", data=X.astype(">f8"), chunks=(100, 5))
    elif request.param == "Zarr":
        yield zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(700, 5))
    else:
        np.save(tmp_path / "x.npy", X)
        yield np.load(tmp_path / "x.npy", mmap_mode="r")


def test_each_format_gives_the_answer_in_memory(stored):
    fit = minimize(squares, np.zeros(5), (stored, Y))
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.params, BEST, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"memory_size": 9}, {"num_starts": 2}, {"l1": 0.01}])
def test_it_is_never_read_whole(options):
    reader, labels = Reader(X), Y > 0
    fit = minimize(logit, np.zeros(5), (reader, Reader(labels)), **options)
    expected = minimize(logit, np.zeros(5), (X, labels), l1=options.get("l1"))
    np.testing.assert_allclose(fit.best().params, expected.params, rtol=1e-6)
    assert reader.longest <= len(X) / 16


def test_metrics_and_errors():
    def loss(w, batch):
        return squares(w, batch), jnp.mean(abs(batch[0] @ w - batch[1]))

    fit = minimize(loss, np.zeros(5), (Reader(X), Y), has_aux=True)
    assert fit.aux == pytest.approx(np.mean(abs(X @ BEST - Y)))
    with pytest.raises(ValueError, match="Return means"):
        minimize(lambda w, b: (squares(w, b), b[1]), np.zeros(5), (Reader(X), Y), has_aux=True)
    errors = (sqnjax.standard_errors(squares, BEST, (x, Y)) for x in (X, Reader(X)))
    np.testing.assert_allclose(*errors, rtol=1e-9)


def test_a_loss_that_is_no_mean_gets_all_the_rows():
    y, weights = np.repeat([0.0, 1.0], 4096), np.repeat([1.0, 9.0], 4096)
    data = Reader(y), Reader(weights)
    fit = minimize(lambda m, b: jnp.average((m - b[0]) ** 2, weights=b[1]), 0.0, data)
    assert fit.params == pytest.approx(0.9)


@pytest.mark.parametrize("reads", [0, 5, 60])
def test_a_failed_read_raises_with_its_cause(reads):
    with pytest.raises(OSError, match=r"rows .* of data\[0\] failed.*the disk is gone") as raised:
        minimize(squares, np.zeros(5), (Reader(X, reads), Y))
    assert isinstance(raised.value.__cause__, KeyError)


def test_a_short_file_and_a_nan_are_explained():
    short, spoilt = Reader(X[:-9]), X.copy()
    short.shape, spoilt[4000, 1] = X.shape, np.nan
    with pytest.raises(OSError, match="cut short"):
        minimize(squares, np.zeros(5), (short, Y))
    with pytest.raises(ValueError, match=r"data\[0\] is NaN.*row 4000"):
        minimize(squares, np.zeros(5), (Reader(spoilt), Y))


def test_metrics_of_every_kind_are_those_of_all_the_rows():
    def metrics(y):
        return (y > 0).sum(), y.max(), (y > 5).any(), (y < 5).all(), jnp.mean(y + 2j), y.sum(), 7

    def fit(metrics):
        def loss(w, y):
            return jnp.mean((w - y) ** 2), metrics(y)

        return minimize(loss, 0.0, Reader(Y), has_aux=True).aux

    for found, expected in zip(fit(metrics), map(np.asarray, metrics(Y)), strict=True):
        assert (found, found.dtype) == (pytest.approx(expected), expected.dtype)
    with pytest.warns(RuntimeWarning, match="no mean, sum or extreme"):
        unknown = fit(lambda y: (jnp.median(y), jnp.mean(y**2) ** 0.5, y.argmax()))
    assert np.isnan(unknown).all()
