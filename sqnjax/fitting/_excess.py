"""An expectation's excess loss: its estimate from fresh samples, and the check before a stop."""

from typing import Any, NamedTuple

from sqnjax.core._arrays import Array, choose, namespace, update_if
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting import _krylov, _stopping
from sqnjax.fitting._constraints import held_at
from sqnjax.fitting._draws import Draws, Sample
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._rules import Rules
from sqnjax.fitting._run import Run

_ROUNDS = 3  # that must agree, since one gain can be small by chance
_DEFAULT_DRAWS = 10_000  # the default tolerance is the excess at the optimum of this many
_LARGEST_NOISE_SAMPLE = 1024  # noise that went on growing with the sample would have no variance
_LEAST_CHECK, _MOST_CHECK = 256, 4096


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
        smoothed = xp.where(self.noise > 0, self.noise**0.7 * noise**0.3, noise)
        noise = xp.where((size <= _LARGEST_NOISE_SAMPLE) & (noise > 0), smoothed, self.noise)
        gains = xp.concatenate([estimate[None], self.gains[:-1]])
        return Excess(gains, noise, self.correction, estimate)

    def tolerance(self, rules: Rules) -> Array:
        default = self.noise * self.correction / _DEFAULT_DRAWS
        return default if rules.tolerance is None else rules.tolerance

    def is_within(self, rules: Rules) -> Array:
        return self.gains.max() <= self.tolerance(rules)


def confirm(
    draws: Draws,
    rules: Rules,
    model: CurvatureModel,
    run: Run,
    descent: Any,
    sample: Sample,
    excess: Excess,
) -> tuple[Run, Excess]:
    """Ends the run if the excess is within the tolerance on measured curvature too."""
    xp, point = namespace(run.point.x), descent.point
    least = min(max(2 * len(point.x), _LEAST_CHECK), _MOST_CHECK)
    size = xp.maximum(sample.size // 16, least) // draws.unit * draws.unit
    cost, tolerance = draws.loss.product_cost(1) * size, excess.tolerance(rules)

    def check(both: tuple[Run, Excess]) -> tuple[Run, Excess]:
        def aims(run: Run) -> tuple[Array, Array]:
            allowed = xp.maximum(tolerance, _stopping.resolution(draws, run, point).finest)
            return allowed, 1e-6 * allowed

        run, _, findings, products = _krylov.newton_step(
            lambda directions: draws.products(point.x, directions, sample._replace(size=size)),
            lambda vector: descent.precondition(model, vector),
            both[0]._replace(point=point),
            aims,
            draws.eps,
            max_products=rules.affordable(both[0], cost),
            held=held_at(draws.loss.constraints, point),
        )
        run, within = (
            run.spend(products * cost),
            findings.complete & (findings.gain <= aims(run)[0]),
        )
        run = run.end_if(
            within & (findings.concave.any() | (~findings.diagonal.any() & ~findings.held.all())),
            Ending.PLATEAU,
        )
        passed = excess._replace(estimate=xp.maximum(findings.gain, excess.estimate))
        # The next check waits for new rounds, and for the gain to fall by what this one missed.
        ratio = xp.clip(xp.nan_to_num(findings.gain / excess.estimate), 1, 16)
        failed = excess._replace(
            gains=xp.full_like(excess.gains, xp.inf),
            correction=excess.correction * (1 if rules.tolerance is None else ratio),
            estimate=passed.estimate,
        )
        return run.end_if(within, Ending.ESTIMATE), choose(within, passed, failed)

    return update_if(rules.affordable(run, cost) >= _krylov.LEAST_PRODUCTS, check, (run, excess))
