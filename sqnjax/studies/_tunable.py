"""`tunable`: an entry for a study, from any function of a learning rate."""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sqnjax.runs._extras import update_with_extras
from sqnjax.studies._spaces import LogRange, Range
from sqnjax.transforms._schedules import WARM_UP_SHARE, warm_up_and_decay

# With these bounds, any best rate from 1e-6 to 1e4 lies clear of the edges.
_RATES = LogRange(5e-8, 2e5)
_PLAIN_NAMES = r"(?i)((peak|base|max|init|initial)_)?(learning_rate|rate|lr|step_?size)"
RATE_NAMES = _PLAIN_NAMES + "|alpha|eta"
_LENGTH_NAMES = r"(?i)(\w+_)?(steps|iters|iterations|epochs)"
_OPTIMIZER_NAMES = r"(?i)((base|inner)_)?(optimizer|opt|tx)|inner"


def tunable(
    optimizer: Callable[..., optax.GradientTransformation], **settings: Any
) -> tuple[Callable[..., optax.GradientTransformation], dict[str, Any]]:
    """Returns a factory and its space for [`study`][sqnjax.study], with the peak rate to tune.

    The rate rises linearly for 5% of a run, and then falls linearly to zero. The search finds its
    peak anywhere from 1e-6 to 1e4. An optimizer with a `warmup_steps` of its own, as the
    schedule-free ones have, gets that and a constant rate. One that takes `steps` gets the run's
    length and a constant rate, and makes its own schedule.

    Args:
        optimizer: A function such as `optax.lion`, with an argument for the learning rate. It has
            a usual name, such as `learning_rate` or `lr`, or else comes first.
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
    _require_a_rate(optimizer)
    given = {"learning_rate": _RATES} | settings
    space = {name: x for name, x in given.items() if isinstance(x, Range | list | range)}
    fixed = {name: x for name, x in given.items() if name not in space}
    return _Scheduled(optimizer, fixed), space


@dataclasses.dataclass(frozen=True, eq=False)
class _Scheduled:
    optimizer: Callable[..., optax.GradientTransformation]
    fixed: dict[str, Any]
    _findings: list[bool] = dataclasses.field(default_factory=list)

    def __call__(self, *, steps: int, **settings: Any) -> optax.GradientTransformation:
        settings, own = self.fixed | settings, inspect.signature(self.optimizer).parameters
        peak, warm_up = settings.pop("learning_rate"), max(round(WARM_UP_SHARE * steps), 1)

        def built(rate: Any, **more: Any) -> optax.GradientTransformation:
            name, arguments = rate_argument(self.optimizer), more | settings
            if name is None or own[name].kind == own[name].POSITIONAL_ONLY:
                return self.optimizer(rate, **arguments)
            return self.optimizer(**{name: rate}, **arguments)

        shape = functools.partial(warm_up_and_decay, steps, warm_up)
        if "steps" in own:
            return built(peak, steps=steps)
        if "warmup_steps" in own:
            return built(peak, warmup_steps=warm_up)
        if self._takes_a_schedule(built):
            with contextlib.suppress(TypeError):  # The try may have said nothing.
                return built(lambda count: peak * shape(count))
        return optax.chain(built(peak), optax.scale_by_schedule(shape))

    def _takes_a_schedule(self, built: Callable[[Any], Any]) -> bool:
        """Returns whether the rate may be a schedule. A few, such as `rprop`'s, must be numbers.

        That is found by a try on one small matrix, once. If a number fails there too, the try says
        nothing, and a schedule comes first.
        """
        if not self._findings:
            self._findings.append(_works(built, lambda count: 0.01) or not _works(built, 0.01))
        return self._findings[0]

    @property
    def __signature__(self) -> inspect.Signature:
        """A signature with the optimizer's own defaults, which a search tries first."""
        own = inspect.signature(self.optimizer).parameters.values()
        names = {rate_argument(self.optimizer): "learning_rate"}
        named = {names.get(x.name, x.name): x.default for x in own if x.default is not x.empty}
        kind, steps = inspect.Parameter.KEYWORD_ONLY, {"steps": inspect.Parameter.empty}
        return inspect.Signature(
            [inspect.Parameter(name, kind, default=x) for name, x in (named | steps).items()]
        )


def rate_argument(function: Callable[..., Any]) -> str | None:
    """Returns the name of the argument that is the learning rate, if there is one.

    It is the first with a plain name for a rate, or else the first that has no default, or else a
    first argument such as `alpha`, which in another place is as often something else.
    """
    own = inspect.signature(function).parameters.values()
    named = [x for x in own if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
    rates = [x for x in named if x.name == "learning_rate"]
    rates += [x for x in named if re.fullmatch(_PLAIN_NAMES, x.name)]
    rates += [x for x in named if x.default is x.empty and x.name != "steps"]
    rates += [x for x in named[:1] if re.fullmatch(RATE_NAMES, x.name)]
    return rates[0].name if rates else None


def _require_a_rate(optimizer: Callable[..., Any]) -> None:
    """Refuses a function whose first argument is clearly something other than a rate."""
    name = rate_argument(optimizer)
    if name and re.fullmatch(_LENGTH_NAMES, name):
        raise TypeError(
            f"{name} would be tuned as a learning rate. If it is the run's length, name it steps."
        )
    if name and re.fullmatch(_OPTIMIZER_NAMES, name):
        raise TypeError(
            f"This function wraps another optimizer, its {name}. Enter one that builds both, such "
            "as lambda learning_rate: wrapper(optax.adam(learning_rate))."
        )


def _works(built: Callable[[Any], Any], rate: Any) -> bool:
    def step(x: jax.Array) -> Any:
        tx = built(rate)
        extras = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
        return update_with_extras(tx, x, tx.init(x), x, **extras)

    try:
        jax.eval_shape(step, jax.ShapeDtypeStruct((2, 2), jnp.float32))
    except Exception:  # A user's function may raise anything.
        return False
    return True
