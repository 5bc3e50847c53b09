"""Which models there are, and which of them are held out from `sqn`'s development."""

from collections.abc import Callable

from sqnjax.runs._task import Task
from sqnjax.tasks._models import _dynamics, _held_out, _inverse_problems, _posteriors, _regressions

DEVELOPMENT: dict[str, Callable[..., Task]] = {
    make.__name__: make
    for make in (
        _regressions.raw_logit,
        _regressions.raw_poisson,
        _regressions.collinear,
        _regressions.mixed_units,
        _regressions.mixed_logit,
        _posteriors.variational,
        _posteriors.gaussian_process,
        _dynamics.neural_ode,
        _dynamics.food_web,
        _dynamics.control,
        _inverse_problems.completion,
        _inverse_problems.tomography,
        _regressions.tidy_logit,
        _regressions.white_regression,
        _regressions.heavy_tails,
    )
}
HELD_OUT: dict[str, Callable[..., Task]] = {
    make.__name__: make
    for make in (
        _held_out.bayesian_logit,
        _held_out.raw_softmax,
        _held_out.conduction,
        _held_out.hedging,
        _held_out.tensor,
        _held_out.seasons,
    )
}


def models(*, steps: int = 1000) -> dict[str, Task]:
    """Returns the noisy statistical and scientific models by name, each with runs of this length.

    Both metrics of a model are its error, which is zero at its known minimum.
    [The page of `sqn`](sqn.md#the-models) describes them.
    """
    return {name: make(steps=steps) for name, make in (DEVELOPMENT | HELD_OUT).items()}
