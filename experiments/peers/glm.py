"""scikit-learn's solvers for the generalized linear models of the raw tables."""

import warnings
from typing import Any

import numpy as np
from sklearn import linear_model

from experiments.problems.tables import gamma, logit, poisson, squares


def scikit_learn(loss: Any, data: tuple[np.ndarray, np.ndarray], tolerance: float) -> np.ndarray:
    options = {"solver": "newton-cholesky", "tol": tolerance, "fit_intercept": False}
    models = {
        squares: linear_model.LinearRegression(fit_intercept=False),
        logit: linear_model.LogisticRegression(C=np.inf, **options),
        poisson: linear_model.PoissonRegressor(alpha=0, **options),
        gamma: linear_model.GammaRegressor(alpha=0, **options),
    }
    with warnings.catch_warnings(action="ignore"):
        return models[loss].fit(*data).coef_.ravel()


def reference(loss: Any, data: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The fit by scikit-learn, on columns made orthogonal so that it loses no digits."""
    q, r = np.linalg.qr(data[0])
    scale = len(q) ** 0.5
    return np.linalg.solve(r / scale, scikit_learn(loss, (q * scale, data[1]), 1e-13))
