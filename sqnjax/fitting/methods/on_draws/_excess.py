"""An expectation's excess loss: its estimate from fresh samples."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.fitting.engine import Limits

_ROUNDS = 3  # that must agree, since one gain can be small by chance
_DEFAULT_DRAWS = 10_000  # the default tolerance is the excess at the optimum of this many
_LARGEST_NOISE_SAMPLE = 1024  # noise that went on growing with the sample would have no variance
_NOISE_DECAY = 0.7  # of its geometric mean, which one wild round cannot take over


class Excess(NamedTuple):
    """A fresh gradient's gain, gᵀHg / 2, is the excess plus the noise, so it errs high."""

    gains: Array  # of the last rounds, the newest first
    noise: Array  # the gain that the noise of a single draw would give
    correction: Array  # by how much the last check found the model's gain too low
    estimate: Array

    @classmethod
    def unknown(cls, like: Array) -> "Excess":
        xp = namespace(like)
        gains = xp.full(_ROUNDS, xp.inf, like.dtype)
        return cls(gains, xp.zeros_like(like), xp.ones_like(like), gains[0])

    def after(self, gain: Array, noise: Array, size: Array, least: Array) -> "Excess":
        """Where the noise vanishes with the loss, `least` is that loss: all of it may be excess."""
        xp = namespace(gain)
        estimate = xp.maximum(abs(gain) * self.correction, least)
        noise = xp.asarray(noise, gain.dtype)
        mean = self.noise**_NOISE_DECAY * noise ** (1 - _NOISE_DECAY)
        smoothed = xp.where(self.noise > 0, mean, noise)
        noise = xp.where((size <= _LARGEST_NOISE_SAMPLE) & (noise > 0), smoothed, self.noise)
        gains = xp.concatenate([estimate[None], self.gains[:-1]])
        return Excess(gains, noise, self.correction, estimate)

    def tolerance(self, limits: Limits, size: Array) -> Array:
        """While samples are small, the noise may still be that of the start, which can be huge."""
        default = self.noise * self.correction / _DEFAULT_DRAWS * (size >= _LARGEST_NOISE_SAMPLE)
        return default if limits.tolerance is None else limits.tolerance

    def is_within(self, limits: Limits, size: Array) -> Array:
        return self.gains.max() <= self.tolerance(limits, size)
