"""A Gaussian process over the settings tried so far, with a Matérn 5/2 kernel.

Its length scales and noise are not optimized. It averages over fixed draws from their prior,
weighted by their likelihood, which is steadier on a dozen points and the same on every machine.
"""

import functools
from typing import NamedTuple

import numpy as np

_DRAWS, _KEPT_DRAWS = 128, 8
# The prior's median length scale for two settings, and the deviation of its logarithm.
_LENGTH, _LENGTH_SPREAD = 0.35, 0.9
_NOISES = 1e-3, 0.3  # The least and the greatest variance of the noise, as a share of the signal's.
# A point under way is assumed to do this much worse than predicted, so the next lies elsewhere.
_DISAPPOINTMENT = 0.3


class Surrogate(NamedTuple):
    """A Gaussian process on the unit cube. Its hyperparameters' first axis is the prior's draw."""

    points: np.ndarray
    # For each axis, whether its values have no order, and are only equal or not.
    is_unordered: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    noises: np.ndarray
    inverses: np.ndarray  # The inverses of the kernel matrices.
    values: np.ndarray
    scales: np.ndarray  # This is the signal's variance.

    @classmethod
    def fitted(
        cls, points: np.ndarray, values: np.ndarray, is_unordered: np.ndarray
    ) -> "Surrogate":
        """Returns the process fitted to these values, which should be about standard normal."""
        lengths, noises = _prior_draws(points.shape[1])
        kernels = _kernels(points, points, lengths, is_unordered)
        kernels += noises[:, None, None] * np.eye(len(points))
        inverses = np.linalg.inv(kernels)
        scales = (values @ inverses @ values + 1) / (len(points) + 1)
        fits = -(len(points) * np.log(scales) + np.linalg.slogdet(kernels)[1]) / 2
        kept = np.argsort(-fits, kind="stable")[:_KEPT_DRAWS]
        weights = np.exp(fits[kept] - fits.max())
        own = lengths[kept], noises[kept], inverses[kept], values, scales[kept]
        return cls(points, is_unordered, weights / weights.sum(), *own)

    def mean(self, points: np.ndarray) -> np.ndarray:
        return self.weights @ self._predicted(points)[0]

    def expected_improvement(self, points: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr  # SciPy is slow to import.

        means, deviations = self._predicted(points)
        z = (self._predicted(self.points)[0].min(axis=1, keepdims=True) - means) / deviations
        return self.weights @ (
            deviations * (z * ndtr(z) + np.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5)
        )

    def expecting(self, point: np.ndarray) -> "Surrogate":
        """Returns the model with a poor guess at this point, so the next pick lies elsewhere."""
        points = np.vstack([self.points, point])
        kernels = _kernels(points, points, self.lengths, self.is_unordered)
        inverses = np.linalg.inv(kernels + self.noises[:, None, None] * np.eye(len(points)))
        values = np.append(self.values, self.mean(point[None]) + _DISAPPOINTMENT)
        return self._replace(points=points, inverses=inverses, values=values)

    def _predicted(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = _kernels(points, self.points, self.lengths, self.is_unordered)
        solved = cross @ self.inverses
        variances = np.maximum(1 - (solved * cross).sum(axis=2), 1e-12)
        return solved @ self.values, np.sqrt(self.scales[:, None] * variances)


def _kernels(
    first: np.ndarray, second: np.ndarray, lengths: np.ndarray, is_unordered: np.ndarray
) -> np.ndarray:
    gaps = first[:, None] - second
    squares = np.where(is_unordered, (gaps != 0) / 4, gaps**2)
    distances = np.sqrt(5 * np.moveaxis(squares @ lengths.T**-2, -1, 0))
    return (1 + distances + distances**2 / 3) * np.exp(-distances)


@functools.cache
def _prior_draws(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtri  # SciPy is slow to import.

    shares = spread_points(dimension + 1, 0, _DRAWS)
    # With more settings, each matters less (Hvarfner, Hellsten and Nardi, 2024).
    normal = ndtri(np.clip(shares[:, 1:], 0.01, 0.99))
    lengths = _LENGTH * (dimension / 2) ** 0.5 * np.exp(_LENGTH_SPREAD * normal)
    return lengths, _NOISES[0] * (_NOISES[1] / _NOISES[0]) ** shares[:, 0]


def spread_points(dimension: int, first: int, count: int) -> np.ndarray:
    """Returns points that fill the unit cube evenly: the multiples of Roberts's (2018) vector."""
    root = 2.0
    for _ in range(60):  # This converges to the positive root of x^(d + 1) = x + 1.
        root = (1 + root) ** (1 / (dimension + 1))
    steps = root ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(first, first + count)[:, None] * steps) % 1
