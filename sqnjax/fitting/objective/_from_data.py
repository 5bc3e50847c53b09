"""Makes an objective of a user's loss and data."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding

from sqnjax.core import _squares
from sqnjax.core._sharding import explicit_mesh
from sqnjax.core._types import Loss, PyTree
from sqnjax.data import _per_row, _slicing, _validation
from sqnjax.data._integers import without_overflow
from sqnjax.data._per_row import Labelled
from sqnjax.data._rows import Rows
from sqnjax.data._stored_rows import StoredRows, any_stored
from sqnjax.fitting.objective import _inspection
from sqnjax.fitting.objective._flat_loss import FlatLoss
from sqnjax.fitting.objective._in_memory import OnRows
from sqnjax.fitting.objective._on_disk import OnDisk
from sqnjax.fitting.objective._weighted import weighted
from sqnjax.runtime import _devices, _processes, _programs, _unstable


def mesh_for(data: PyTree, mesh: Mesh | None) -> Mesh | None:
    """Returns the user's mesh, or else that of data that is already spread over devices."""
    for leaf in jax.tree.leaves(data):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        is_spread = concrete and (not leaf.is_fully_addressable or explicit_mesh(leaf))
        if is_spread and isinstance(leaf.sharding, NamedSharding):
            mesh = mesh or leaf.sharding.mesh  # type: ignore[assignment]
    return _devices.flat_mesh(mesh)


def on_all_rows(
    given: FlatLoss, data: PyTree, mesh: Mesh | None, weights: Any = None, clusters: Any = None
) -> OnRows:
    """Returns the objective on all the data. With weights or clusters, its rows are `Labelled`."""
    given = given._replace(function=_squares.with_aux(given.function, given.has_aux))
    if data is None and (weights is not None or clusters is not None):
        raise ValueError("frequency_weights and clusters belong to rows, so pass data too.")
    if data is None:
        _require_one_argument(given.function)
    rows = (
        Rows.place(None, None) if data is None else _rows_of(given, data, mesh, weights, clusters)
    )
    kind: Any = OnRows if isinstance(rows, Rows) else OnDisk

    def build(prepare: Callable[[Loss], Loss]) -> OnRows:
        shapes = _inspection.shapes(rows.own, rows.total)
        function = _squares.wrapped(given.function, prepare)
        if isinstance(rows.own, Labelled):
            function = weighted(function, given.has_aux)
        loss = given._replace(function=function).with_version(shapes)
        dtype = _inspection.inspect_value(loss, shapes)[0]
        if loss.has_aux:
            _inspection.check_aux(loss, rows.own, rows.total, averaged=kind is OnDisk)
        return kind(loss, loss.layout.coarsest_with(dtype), rows)

    return _programs.with_numbers_traced(build)


def _rows_of(
    loss: FlatLoss, data: PyTree, mesh: Mesh | None, weights: Any, clusters: Any
) -> Rows | StoredRows:
    data, weights = _per_row.taken_from(data, "frequency_weights", weights)
    data, clusters = _per_row.taken_from(data, "clusters", clusters)
    data = _validation.checked(data, keep_on_disk=not _unstable.is_tracing())
    x = _inspection.vector(loss)
    data = without_overflow(lambda batch: loss.output(jnp.zeros(x.shape, x.dtype), batch), data)
    if weights is not None or clusters is not None:
        data = Labelled.of(data, weights, clusters)
    if any_stored(data):
        return StoredRows.of(data, shared=_processes.are_spanned_by(mesh))
    return Rows.place(data, mesh if mesh and 1 < mesh.size <= _slicing.count_rows(data) else None)


def _require_one_argument(loss: Callable[..., Any]) -> None:
    try:
        inspect.signature(loss).bind(None)
    except TypeError:
        raise TypeError(
            "data has no rows, as none was passed, so loss must take params alone. Pass data."
        ) from None
    except ValueError:  # The loss has no signature to read.
        return
