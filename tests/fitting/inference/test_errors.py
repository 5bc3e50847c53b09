"""Weighted, clustered and likelihood errors, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
import scipy.sparse
import statsmodels.api as sm

from sqnjax import Status, covariance, mean_squares, minimize, standard_errors
from tests.fitting.support import Reader, logit, regression, squares

X, Y = regression(240, [1, 10])
COUNTS, LABELS = np.arange(240) % 4, np.random.default_rng(0).integers(30, size=240)
REPEATED = np.repeat(X, COUNTS, axis=0), np.repeat(Y, COUNTS)
BEST, WEIGHTED = np.linalg.lstsq(X, Y)[0], np.linalg.lstsq(*REPEATED)[0]
UNCORRECTED = {"use_correction": False, "df_correction": False}


def residuals(w, batch):
    return batch[0] @ w - batch[1]


def clustered(x, y, labels):
    plain = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": labels} | UNCORRECTED).bse
    count = len(set(labels))
    return plain * np.sqrt(count / (count - 1))


@pytest.mark.parametrize(
    ("loss", "options"),
    [(squares, {}), (squares, {"memory_size": 5}), (mean_squares(residuals), {})],
)
def test_a_fit_with_counts_is_that_of_the_repeated_rows(loss, options):
    fit = minimize(loss, np.zeros(2), (X, Y), frequency_weights=COUNTS, **options)
    np.testing.assert_allclose(
        [*fit.params, fit.loss], [*WEIGHTED, squares(WEIGHTED, REPEATED)], rtol=1e-6
    )


def test_metrics_are_weighted_and_a_row_that_counts_for_nothing_may_be_invalid():
    def loss(w, y):
        return jnp.mean((w - jnp.log(y)) ** 2), (y.mean(), y.sum(), y.max())

    fit = minimize(loss, 0.0, np.array([-1.0, 1, 4]), frequency_weights=[0, 1, 3], has_aux=True)
    np.testing.assert_allclose([fit.params, *fit.aux], [0.75 * np.log(4), 13 / 4, 13, 4])


@pytest.mark.parametrize("robust", [True, False])
def test_errors_with_counts_equal_statsmodels(robust):
    repeated = REPEATED[0], 1.0 * (REPEATED[1] > 0)
    peer = sm.Logit(*repeated[::-1]).fit(cov_type="HC0" if robust else "nonrobust", disp=0)
    found = standard_errors(logit, peer.params, (X, Y > 0), robust, frequency_weights=COUNTS)
    np.testing.assert_allclose(found, peer.bse, rtol=1e-7)


@pytest.mark.parametrize("x", [X, scipy.sparse.csr_array(X), Reader(X)], ids=type)
def test_clusters_with_counts_on_any_kind_of_rows(x):
    found = standard_errors(squares, WEIGHTED, (x, Y), frequency_weights=COUNTS, clusters=LABELS)
    np.testing.assert_allclose(found, clustered(*REPEATED, np.repeat(LABELS, COUNTS)), rtol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS * 1e-3,
        pd.Series(LABELS.astype(str), dtype="category"),
        pl.Series(LABELS.astype(str)),
        [(each % 5, str(each // 5)) for each in LABELS],
        LABELS.astype("datetime64[D]"),
    ],
    ids=type,
)
def test_labels_of_any_type(labels):
    found = standard_errors(squares, BEST, (X, Y), clusters=labels)
    np.testing.assert_allclose(found, clustered(X, Y, LABELS), rtol=1e-8)


def test_columns_by_name_and_traced_labels():
    def loss(w, batch):
        return squares(w, (batch[["a", "b"]], batch["y"]))

    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y, "firm": LABELS.astype(str), "n": 1})
    by_name = standard_errors(loss, BEST, frame, clusters="firm", frequency_weights="n")
    traced = jax.jit(lambda labels: standard_errors(squares, BEST, (X, Y), clusters=labels))
    np.testing.assert_allclose([by_name, traced(7 * LABELS)], [clustered(X, Y, LABELS)] * 2)


def test_a_total_likelihood_of_a_series_with_no_data_and_a_sum_over_rows():
    def series(p):
        return jnp.sum((Y[1:] - p[0] * Y[:-1]) ** 2) / (2 * p[1]) + 239 * jnp.log(p[1]) / 2

    p = minimize(series, np.array([0.0, 1.0])).params
    expected = np.sqrt([p[1] / (Y[:-1] @ Y[:-1]), 2 * p[1] ** 2 / 239])
    np.testing.assert_allclose(standard_errors(series, p, robust=False, reduction="sum"), expected)
    found = standard_errors(lambda *a: jnp.sum(residuals(*a) ** 2), BEST, (X, Y), reduction="sum")
    np.testing.assert_allclose(found, sm.OLS(Y, X).fit(cov_type="HC0").bse)


def test_classical_errors_of_a_curve_equal_curve_fits():
    t = np.linspace(0, 3, 240)
    y = 2 * np.exp(-t) + Y / 20
    p, expected = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y, ftol=1e-15)
    loss = mean_squares(lambda p, batch: p[0] * jnp.exp(-p[1] * batch[0]) - batch[1])
    np.testing.assert_allclose(covariance(loss, p, (t, y), robust=False), expected, rtol=1e-5)
    found = standard_errors(
        mean_squares(residuals), WEIGHTED, (X, Y), False, frequency_weights=COUNTS
    )
    np.testing.assert_allclose(found, sm.OLS(*REPEATED[::-1]).fit().bse)


def test_the_error_of_a_mean_over_five_clusters_is_that_of_their_five_means():
    y = np.random.default_rng(0).normal(size=(5, 20))
    with pytest.warns(RuntimeWarning, match="only 5 clusters"):
        found = standard_errors(spread, y.mean(), y.ravel(), clusters=np.arange(100) // 20)
    assert found == pytest.approx(y.mean(axis=1).std(ddof=1) / 5**0.5)


def test_intervals_for_clustered_rows_cover_at_their_rate():
    random, labels = np.random.default_rng(0), np.arange(400) % 100

    def covers(y):
        return abs(y.mean()) < 1.96 * standard_errors(spread, y.mean(), y, clusters=labels)

    draws = random.normal(size=(300, 100))[:, labels] + random.normal(size=(300, 400))
    assert 0.92 < np.mean(list(map(covers, draws))) < 0.98


def spread(w, y):
    return jnp.mean((w - y) ** 2)


@pytest.mark.parametrize(
    ("loss", "data", "options", "message"),
    [
        (spread, Y[None], {}, 'one row.*reduction="sum"'),
        (lambda w, _: spread(w, Y), Y, {}, "does not read its batch"),
        (lambda w: spread(w, Y), None, {}, 'reduction="sum"'),
        (spread, Y, {"frequency_weights": COUNTS - 1}, "is -1 in row 0"),
        (spread, Y, {"frequency_weights": COUNTS * np.nan}, "finite"),
        (spread, Y, {"frequency_weights": 0 * COUNTS}, "0 in every row"),
        (spread, Y, {"frequency_weights": COUNTS[1:]}, "each of 240 rows"),
        (spread, Y, {"clusters": LABELS[1:]}, "each of 240 rows"),
        (spread, Y, {"clusters": ["a", None] * 120}, "missing labels, first in row 1"),
        (spread, Y, {"clusters": pd.Series(["a", None] * 120)}, "missing labels, first in row 1"),
        (spread, Y, {"clusters": pl.Series([1, None] * 120)}, "missing labels, first in row 1"),
        (spread, Y, {"clusters": 0 * LABELS}, "one label"),
        (spread, Y, {"clusters": LABELS, "robust": False}, "robust ones"),
        (spread, Y, {"reduction": "total"}, 'Pass "mean" or "sum"'),
        (lambda w, y: jnp.sum((w - y) ** 2), Y, {"frequency_weights": COUNTS}, "mean over"),
    ],
)
def test_what_has_no_errors_is_refused(loss, data, options, message):
    with pytest.raises(ValueError, match=message):
        standard_errors(loss, Y.mean(), data, **options)


@pytest.mark.parametrize(
    ("loss", "params", "options", "message"),
    [
        (lambda w, y: jnp.sqrt((w - y) ** 2 + 1e-8).mean(), np.median(Y[1:]), {}, "unreliable"),
        (jax.jit(lambda w, _: spread(w, Y)), Y.mean(), {}, "rows do not differ"),
        (spread, Y[1:].mean(), {"clusters": LABELS[1:] % 5}, "only 5 clusters"),
        (lambda w, y: 100 * spread(w, y), Y[1:].mean(), {"robust": False}, "Pass robust=True"),
        (
            lambda w, y: jnp.sum((w - y) ** 2),
            9.0,
            {"robust": False, "reduction": "sum"},
            "from the minimum",
        ),
    ],
)
def test_a_doubtful_formula_gets_a_warning(loss, params, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        standard_errors(loss, params, Y[1:], **options)


def test_a_level_with_one_row_has_no_error_to_report():
    x = np.eye(2)[1 * (np.arange(240) == 0)]
    with pytest.warns(RuntimeWarning, match=r"params\[1\] come out as zero"):
        standard_errors(squares, np.linalg.lstsq(x, Y)[0], (x, Y))


def test_counts_refuse_a_loss_that_is_no_mean():
    def fit(counts):
        return minimize(lambda w, y: jnp.sum((w - y) ** 2) + w**2, 0.0, Y, frequency_weights=counts)

    with pytest.raises(ValueError, match="mean in place of a sum"):
        fit(COUNTS)
    assert jax.jit(fit)(COUNTS).status == Status.STALLED
