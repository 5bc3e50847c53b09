"""Estimates an expectation's excess loss, f(x) − min f, from fresh samples."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.fitting.engine import Limits

_ROUNDS = 3  # This many rounds must agree, since one gain can be small by chance.
# The default tolerance is the excess loss at the optimum of this many draws.
_DEFAULT_DRAWS = 10_000
# Noise that went on growing with samples beyond this size would have no variance.
_LARGEST_NOISE_SAMPLE = 1024
# The noise is a running geometric mean with this decay, which one wild round cannot take over.
_NOISE_DECAY = 0.7


class Excess(NamedTuple):
    """The estimated excess loss.

    A fresh gradient's gᵀHg / 2 includes its noise, so it is too high.
    """

    gains: Array  # These are the gains of the last rounds, the newest first.
    noise: Array  # The noise of a single draw would give this gain.
    correction: Array  # The last check found the model's gain too low by this factor.
    estimate: Array

    @classmethod
    def unknown(cls, like: Array) -> "Excess":
        xp = namespace(like)
        gains = xp.full(_ROUNDS, xp.inf, like.dtype)
        return cls(gains, xp.zeros_like(like), xp.ones_like(like), gains[0])

    def after(self, gain: Array, noise: Array, size: Array, least: Array) -> "Excess":
        """Returns the estimate of the excess loss after a round of steps.

        It is never below `least`, which is the loss itself if the noise vanishes at the optimum.
        """
        xp = namespace(gain)
        estimate = xp.maximum(abs(gain) * self.correction, least)
        noise = xp.asarray(noise, gain.dtype)
        mean = self.noise**_NOISE_DECAY * noise ** (1 - _NOISE_DECAY)
        smoothed = xp.where(self.noise > 0, mean, noise)
        noise = xp.where((size <= _LARGEST_NOISE_SAMPLE) & (noise > 0), smoothed, self.noise)
        gains = xp.concatenate([estimate[None], self.gains[:-1]])
        return Excess(gains, noise, self.correction, estimate)

    def tolerance(self, limits: Limits, size: Array) -> Array:
        """Returns the user's tolerance on the excess loss, or a default based on the noise.

        The default is 0 while samples are small, since the noise measured then may be the start's.
        """
        default = self.noise * self.correction / _DEFAULT_DRAWS * (size >= _LARGEST_NOISE_SAMPLE)
        return default if limits.tolerance is None else limits.tolerance

    def is_within(self, limits: Limits, size: Array) -> Array:
        return self.gains.max() <= self.tolerance(limits, size)
