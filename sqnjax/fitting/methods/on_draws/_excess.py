"""An expectation's excess loss: its estimate from fresh samples, and the check before a stop."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting.engine import Attempt, Ending, Limits
from sqnjax.fitting.methods import _krylov
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.objective import OnDraws, Sample
from sqnjax.steps._choice import AnyDescent

_ROUNDS = 3  # that must agree, since one gain can be small by chance
_DEFAULT_DRAWS = 10_000  # the default tolerance is the excess at the optimum of this many
_LARGEST_NOISE_SAMPLE = 1024  # noise that went on growing with the sample would have no variance
_NOISE_DECAY = 0.7  # of its geometric mean, which one wild round cannot take over
_LEAST_CHECK, _MOST_CHECK = 256, 4096  # draws: two for each parameter give a Hessian of full rank
_CHECK_SHARE = 16  # times smaller than the sample, so that a check costs about as much as a round
_SOLVED = 1e-6  # of the tolerance: a residual this small hides no gain, up to that condition number
_MOST_CORRECTION = 16  # from one check, which has its own noise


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
        smoothed = xp.where(
            self.noise > 0, self.noise**_NOISE_DECAY * noise ** (1 - _NOISE_DECAY), noise
        )
        noise = xp.where((size <= _LARGEST_NOISE_SAMPLE) & (noise > 0), smoothed, self.noise)
        gains = xp.concatenate([estimate[None], self.gains[:-1]])
        return Excess(gains, noise, self.correction, estimate)

    def tolerance(self, limits: Limits) -> Array:
        default = self.noise * self.correction / _DEFAULT_DRAWS
        return default if limits.tolerance is None else limits.tolerance

    def is_within(self, limits: Limits) -> Array:
        return self.gains.max() <= self.tolerance(limits)


def confirm(
    draws: OnDraws,
    limits: Limits,
    model: CurvatureModel,
    descent: AnyDescent,
    sample: Sample,
    attempt: Attempt,
    excess: Excess,
) -> tuple[Attempt, Excess]:
    """Ends the attempt if the excess is within the tolerance on measured curvature too."""
    xp, point = namespace(attempt.point.x), descent.point
    least = min(max(2 * len(point.x), _LEAST_CHECK), _MOST_CHECK)
    size = xp.maximum(sample.size // _CHECK_SHARE, least) // draws.unit * draws.unit
    cost, tolerance = draws.loss.product_cost(1) * size, excess.tolerance(limits)

    def check(both: tuple[Attempt, Excess]) -> tuple[Attempt, Excess]:
        def aims(attempt: Attempt) -> tuple[Array, Array]:
            allowed = xp.maximum(tolerance, Resolution.at(draws, attempt, point).finest)
            return allowed, _SOLVED * allowed

        attempt, _, findings, products = _krylov.newton_step(
            lambda directions: draws.products(point.x, directions, sample._replace(size=size)),
            lambda vector: descent.precondition(model, vector),
            both[0]._replace(point=point),
            aims,
            draws.eps,
            max_products=limits.affordable(both[0], cost),
            held=draws.constraints.held(point),
        )
        within = findings.complete & (findings.gain <= aims(attempt)[0])
        level = findings.concave.any() | (~findings.diagonal.any() & ~findings.held.all())
        attempt = attempt.spend(products * cost).end_if(within & level, Ending.PLATEAU)
        passed = excess._replace(estimate=xp.maximum(findings.gain, excess.estimate))
        # The next check waits for new rounds, and for the gain to fall by what this one missed.
        ratio = xp.clip(xp.nan_to_num(findings.gain / excess.estimate), 1, _MOST_CORRECTION)
        failed = excess._replace(
            gains=xp.full_like(excess.gains, xp.inf),
            correction=excess.correction * (1 if limits.tolerance is None else ratio),
            estimate=passed.estimate,
        )
        return attempt.end_if(within, Ending.ESTIMATE), choose(within, passed, failed)

    return update_if(
        limits.affordable(attempt, cost) >= _krylov.LEAST_PRODUCTS, check, (attempt, excess)
    )
