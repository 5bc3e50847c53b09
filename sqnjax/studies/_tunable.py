"""`tunable`: an entry for a study, from any function of a learning rate."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import optax

from sqnjax.studies._spaces import LogRange, Range
from sqnjax.transforms._schedules import WARM_UP_SHARE, warm_up_and_decay

# With these bounds, any best rate from 1e-6 to 1e4 lies clear of the edges.
_RATES = LogRange(5e-8, 2e5)


def tunable(
    optimizer: Callable[..., optax.GradientTransformation], **settings: Any
) -> tuple[Callable[..., optax.GradientTransformation], dict[str, Any]]:
    """Returns a factory and its space for [`study`][sqnjax.study], with the peak rate to tune.

    The rate rises linearly for 5% of a run, and then falls linearly to zero. The search finds its
    peak anywhere from 1e-6 to 1e4. An optimizer with a `warmup_steps` of its own, as the
    schedule-free ones have, gets that and a constant rate. One that takes `steps` gets the run's
    length and a constant rate, and makes its own schedule.

    Args:
        optimizer: A function such as `optax.lion`, whose first argument is the learning rate.
        **settings: Its other arguments. A range or a list is tuned, and anything else is fixed.
            Give `learning_rate` a range to narrow the search.

    Examples:
        >>> factory, space = sqnjax.tunable(optax.lion, weight_decay=sqnjax.LogRange(1e-3, 1))
        >>> list(space)
        ['learning_rate', 'weight_decay']
    """
    if not callable(optimizer) or hasattr(optimizer, "update"):
        raise TypeError(
            f"tunable takes a function of the learning rate, such as optax.lion, not {optimizer!r}."
        )
    given = {"learning_rate": _RATES} | settings
    space = {name: x for name, x in given.items() if isinstance(x, Range | list | range)}
    fixed = {name: x for name, x in given.items() if name not in space}
    return _Scheduled(optimizer, fixed), space


@dataclasses.dataclass(frozen=True, eq=False)
class _Scheduled:
    optimizer: Callable[..., optax.GradientTransformation]
    fixed: dict[str, Any]

    def __call__(self, *, steps: int, **settings: Any) -> optax.GradientTransformation:
        settings, own = self.fixed | settings, inspect.signature(self.optimizer).parameters
        peak, warm_up = settings.pop("learning_rate"), max(round(WARM_UP_SHARE * steps), 1)

        def built(rate: Any, **more: Any) -> optax.GradientTransformation:
            if "learning_rate" in own:
                return self.optimizer(learning_rate=rate, **more | settings)
            return self.optimizer(rate, **more | settings)

        shape = functools.partial(warm_up_and_decay, steps, warm_up)
        if "steps" in own:
            return built(peak, steps=steps)
        if "warmup_steps" in own:
            return built(peak, warmup_steps=warm_up)
        if _takes_a_schedule(own.get("learning_rate")):
            return built(lambda count: peak * shape(count))
        return optax.chain(built(peak), optax.scale_by_schedule(shape))

    @property
    def __signature__(self) -> inspect.Signature:
        """A signature with the optimizer's own defaults, which a search tries first."""
        own = inspect.signature(self.optimizer).parameters.values()
        named = {x.name: x.default for x in own if x.default is not x.empty}
        kind, steps = inspect.Parameter.KEYWORD_ONLY, {"steps": inspect.Parameter.empty}
        return inspect.Signature(
            [inspect.Parameter(name, kind, default=x) for name, x in (named | steps).items()]
        )


def _takes_a_schedule(rate: inspect.Parameter | None) -> bool:
    """Returns whether a rate may be a schedule. A few, such as `rprop`'s, must be numbers."""
    if rate is None or rate.annotation is rate.empty:
        return True
    return any(word in str(rate.annotation) for word in ("Schedule", "Callable", "Any"))
