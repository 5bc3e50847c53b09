"""The limit on the memory of a dense model."""

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree

_DEFAULT_GIB = 1.0


def state_limit_bytes(gib: float | None) -> int | None:
    """Returns the limit in bytes, or `None` if it is traced."""
    gib = _checks.positive("state_limit_gib", _DEFAULT_GIB if gib is None else gib)
    return None if _checks.is_traced(gib) else int(gib * 2**30)


def require_room(params: PyTree, limit_bytes: int | None, *, instead: str) -> None:
    size = _trees.size(params)
    needed = size**2 * _trees.real_dtype(params).itemsize
    if limit_bytes is not None and needed > limit_bytes:
        raise ValueError(
            f"Dense BFGS needs {needed / 2**30:,.2f} GiB for {size:,} parameters, above the "
            f"limit of {limit_bytes / 2**30:.3g} GiB. Use sqnjax.{instead}, whose memory grows "
            "linearly, or raise state_limit_gib."
        )
