import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

from sqnjax import covariance, minimize, standard_errors
from tests.fitting.support import logit, regression, squares, with_intercept

pytestmark = pytest.mark.filterwarnings("ignore:Converged.*undetermined")


def poisson(p, batch):
    scores = p["a"] + batch[0] @ p["b"]
    return jnp.mean(jnp.exp(scores) - batch[1] * scores)


@pytest.mark.parametrize(("robust", "kind"), [(True, "HC0"), (False, "nonrobust")])
def test_a_poisson_regression_equals_statsmodels(robust, kind):
    table = sm.datasets.randhie.load_pandas()
    x, y = table.exog.to_numpy(), table.endog.to_numpy()
    peer = sm.Poisson(y, sm.add_constant(x)).fit(cov_type=kind, tol=1e-13, disp=0)
    params = {"a": peer.params[0], "b": peer.params[1:]}
    errors = standard_errors(poisson, params, (x, y), robust)
    np.testing.assert_allclose(np.append(errors["a"], errors["b"]), peer.bse, rtol=1e-8)
    np.testing.assert_allclose(
        covariance(poisson, params, (x, y), robust), peer.cov_params(), rtol=1e-6
    )


def test_longleys_collinear_columns_lose_no_digits():
    table = sm.datasets.longley.load_pandas()
    x, y = with_intercept(*table.exog.to_numpy().T), table.endog.to_numpy()
    fit = minimize(squares, np.zeros(7), (x, y))
    expected = sm.OLS(y, x).fit(cov_type="HC0", method="qr").bse
    np.testing.assert_allclose(standard_errors(squares, fit.params, (x, y)), expected, rtol=1e-6)


@pytest.mark.slow
def test_chunks_sparse_rows_and_jit_change_nothing():
    x, y = regression(40_000, np.ones(30))
    x[abs(x) < 1.5] = 0
    peer = sm.OLS(y, x).fit(cov_type="HC0")
    for found in (
        standard_errors(squares, peer.params, (scipy.sparse.csr_array(x), y)),
        jax.jit(lambda w, data: standard_errors(squares, w, data))(peer.params, (x, y)),
    ):
        np.testing.assert_allclose(found, peer.bse, rtol=1e-9)


@pytest.mark.parametrize("robust", [True, False])
def test_collinear_and_unused_parameters_are_named(robust):
    x, y = regression(200, [1, 1e3])
    wide = np.column_stack([x, 3e-5 * x[:, 1], np.zeros(200)])
    fit = minimize(squares, np.zeros(4), (wide, y))
    with pytest.warns(RuntimeWarning, match=r"leaves params\[1\], params\[2\], params\[3\] undet"):
        errors = standard_errors(squares, fit.params, (wide, y), robust)
    expected = standard_errors(squares, np.linalg.lstsq(x, y)[0], (x, y), robust)[0]
    np.testing.assert_allclose(errors, [expected, np.inf, np.inf, np.inf], rtol=1e-7)


@pytest.mark.parametrize("label", [0, 1])
@pytest.mark.parametrize("stopped_at", [None, 18.0])
def test_a_separated_level_is_never_given_a_small_error(label, stopped_at):
    x, y = regression(500, [1])
    level = np.arange(500) < 30
    data = with_intercept(x[:, 0], level), np.where(level, label, y > 0)
    w = minimize(logit, np.zeros(3), data).params
    w = w if stopped_at is None else w.at[2].set(stopped_at * (2 * label - 1))
    with pytest.warns(RuntimeWarning, match=r"leaves params\[2\] undetermined"):
        errors = standard_errors(logit, w, data)
    assert errors[2] == np.inf
    assert errors[:2].max() < 0.3


def test_a_point_short_of_the_minimum_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="standard errors from the minimum"):
        standard_errors(squares, np.zeros(2), regression(200, [1, 1]))


@pytest.mark.parametrize(
    ("loss", "params", "message"),
    [
        (lambda m, y: jnp.sum((m - y) ** 2), 4.5, "mean over independent rows"),
        (lambda m, y: jnp.average((m - y) ** 2, weights=y), 19 / 3, "mean over independent rows"),
        (lambda m, y: jnp.mean((m - y) ** 2, where=y > 0), 5.0, "mean over independent rows"),
        (lambda m, y: -jnp.mean((m - y) ** 2), 4.5, "not a minimum"),
        (lambda m, y: jnp.sum(m), np.zeros(10**5), "too many for an n × n matrix"),
    ],
)
def test_what_has_no_errors_is_refused(loss, params, message):
    with pytest.raises(ValueError, match=message):
        standard_errors(loss, params, np.arange(10.0))
