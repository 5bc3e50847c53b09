"""Passes an optimizer the extra arguments that it takes."""

import inspect
from typing import Any

import optax


def require_optimizer(optimizer: Any, name: str = "optimizer") -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"{name} is a {type(optimizer).__name__}. Pass an optax transformation, such as "
            "sqnjax.sdbfgs(0.1), after the problem."
        )


def update_with_extras(optimizer: Any, *arguments: Any, **extras: Any) -> Any:
    """Some transformations, such as `optax.contrib.sam`, take only the extras that they name."""
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs):
        return optimizer.update(*arguments)
    named = inspect.signature(optimizer.update).parameters
    if not any(each.kind == each.VAR_KEYWORD for each in named.values()):
        extras = {name: extra for name, extra in extras.items() if name in named}
    try:
        return optimizer.update(*arguments, **extras)
    except TypeError as error:
        if not any(f"unexpected keyword argument '{name}'" in str(error) for name in extras):
            raise
        raise TypeError(
            f"A part of the optimizer refuses the extras that run passes: {error}. Put "
            "optax.GradientTransformation(part.init, part.update) in its place."
        ) from error
