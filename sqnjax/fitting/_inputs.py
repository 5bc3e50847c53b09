"""A user's loss, parameters and data, made into an objective."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding

from sqnjax.core._types import PyTree
from sqnjax.data import _rowwise, _validation
from sqnjax.fitting import _splitting
from sqnjax.fitting._flat_loss import FlatLoss
from sqnjax.fitting._objective import Objective
from sqnjax.fitting._rows import Rows
from sqnjax.fitting._streaming import StoredRows, any_stored
from sqnjax.runtime import _devices, _programs


def mesh_for(data: PyTree, mesh: Mesh | None) -> Mesh | None:
    """The user's, or that of arrays whose rows are spread over processes."""
    for leaf in jax.tree.leaves(data):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if concrete and not leaf.is_fully_addressable and isinstance(leaf.sharding, NamedSharding):
            mesh = mesh or leaf.sharding.mesh  # type: ignore[assignment]
    return _devices.flat_mesh(mesh)


def objective_of(loss: FlatLoss, data: PyTree, mesh: Mesh | None) -> Objective:
    if data is None:
        _require_one_argument(loss.function)
        return _splitting.whole_objective(loss, Rows.place(None, None))
    data = _validation.checked(data, keep_on_disk=not _programs.is_tracing())
    if any_stored(data):
        return _splitting.whole_objective(loss, StoredRows.of(data, shared=mesh is not None))
    if mesh and not 1 < mesh.size <= _rowwise.count_rows(data):
        mesh = None
    return _splitting.whole_objective(loss, Rows.place(data, mesh))


def _require_one_argument(loss: Callable[..., Any]) -> None:
    try:
        inspect.signature(loss).bind(None)
    except TypeError:
        raise TypeError(
            "data has no rows, as none was passed, so loss must take params alone. Pass data."
        ) from None
    except ValueError:  # it has no signature to read
        return
