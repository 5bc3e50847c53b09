"""The baselines: one seed at a time in NumPy and SciPy, written as a careful user would.

Dense BFGS keeps to SciPy's BLAS, because NumPy's has a thread pool of its own that would fight it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import daxpy, ddot, dsymv, dsyr


class Problem(NamedTuple):
    start: np.ndarray
    sample: Callable[[], Any]
    gradient: Callable[[np.ndarray, Any], np.ndarray]
    solved: Callable[[np.ndarray], bool]


def quadratic(diagonal: np.ndarray, b: np.ndarray, tolerance: float) -> Problem:
    rng, solution = np.random.default_rng(0), b / diagonal
    limit = tolerance**2 * max(1, ddot(solution, solution))

    def solved(x: np.ndarray) -> bool:
        error = x - solution
        return ddot(error, error) <= limit

    def sample() -> np.ndarray:
        return diagonal * (0.9 + 0.04 * rng.random((5, len(b))).sum(axis=0))

    return Problem(np.zeros(len(b)), sample, lambda x, curvature: curvature * x - b, solved)


def svm(truth: np.ndarray, start: np.ndarray) -> Problem:
    rng, n = np.random.default_rng(0), len(truth)

    def sample() -> tuple[np.ndarray, float]:
        indices = rng.choice(n, n // 20, replace=False, shuffle=False)
        return indices, np.sign(truth[indices].sum())

    def gradient(x: np.ndarray, batch: tuple[np.ndarray, float]) -> np.ndarray:
        indices, label = batch
        result = 0.02 * x
        result[indices] += label * (np.tanh(x[indices].sum()) ** 2 - 1)
        return result

    return Problem(start, sample, gradient, lambda x: False)


def sgd(problem: Problem, alpha: Callable[[int], float], steps: int) -> int:
    """Like the others, returns the number of steps taken."""
    x = problem.start.copy()
    for k in range(1, steps + 1):
        x = daxpy(problem.gradient(x, problem.sample()), x, a=-alpha(k))
        if problem.solved(x):
            break
    return k


def scbb(problem: Problem, alpha: Callable[[int], float], steps: int) -> int:
    x, scale = problem.start.copy(), 1.0
    for k in range(1, steps + 1):
        batch = problem.sample()
        g = problem.gradient(x, batch)
        s = -alpha(k) * scale * g
        x += s
        if k % 5 == 0:
            sy = ddot(s, problem.gradient(x, batch) - g)
            scale = min(max(ddot(s, s) / sy, 1e-6), 1e8) if sy > 0 else 1.0
        if problem.solved(x):
            break
    return k


def sdbfgs(problem: Problem, alpha: Callable[[int], float], steps: int) -> int:
    x, delta = problem.start.copy(), 1e-3
    b = np.eye(len(x), order="F")
    diagonal = np.einsum("ii->i", b)
    for k in range(1, steps + 1):
        batch = problem.sample()
        g = problem.gradient(x, batch)
        factor = cho_factor(b, lower=True, check_finite=False)
        s = -alpha(k) * (cho_solve(factor, g, check_finite=False) + 1e-4 * g)
        x += s
        y, bs = problem.gradient(x, batch) - g - delta * s, dsymv(1.0, b, s, lower=1)
        sy, sbs = ddot(s, y), ddot(s, bs)
        theta = 1.0 if sy >= 0.2 * sbs else 0.8 * sbs / (sbs - sy)
        r = theta * y + (1 - theta) * bs
        dsyr(1 / ddot(s, r), r, a=b, lower=1, overwrite_a=1)
        dsyr(-1 / sbs, bs, a=b, lower=1, overwrite_a=1)
        diagonal += delta
        if problem.solved(x):
            break
    return k
