"""Runs the cells that a folder lacks, and writes its tables and report."""

from collections.abc import Callable, Sequence

import jax

from sqnjax.paper._folder import REPORT, Folder
from sqnjax.paper._protocols import run_cell
from sqnjax.paper._report import as_html
from sqnjax.paper._tables import TABLES, Cell
from sqnjax.paper._views import as_csv, cells_of
from sqnjax.storage._provenance import describe_machine


def reproduce(folder: Folder, cells: Sequence[Cell], starting: Callable[[Cell], None]) -> None:
    """Calls `starting` before each missing cell. The outputs cover all the folder's cells."""
    mesh = jax.make_mesh((jax.device_count(),), ("runs",)) if jax.device_count() > 1 else None
    machine = describe_machine()
    missing = [cell for cell in cells if cell not in folder.results]
    for cell in missing:
        starting(cell)
        result = run_cell(cell, folder.settings, mesh)
        # Registering any earlier would let a refused command claim the folder.
        folder.register(machine)
        folder.save(cell, result, machine)
    for table in TABLES:
        if cells_of(table, folder.results):
            folder.write(f"{table.name}.csv", as_csv(table, folder.results))
    folder.write(REPORT, as_html(folder))
