"""The `sqnjax` command."""

import contextlib
import enum
import inspect
import os
import signal
import textwrap
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import rich.box
import rich.table
import typer
from rich import progress
from rich.console import Console

from sqnjax.benchmarking._baselines import BASELINES
from sqnjax.benchmarking._benchmark import benchmark
from sqnjax.benchmarking._loading import is_from_a_loaded_file, load
from sqnjax.display._tables import as_text, one_line
from sqnjax.paper import _reproduce
from sqnjax.paper._cache import compilation_cache
from sqnjax.paper._folder import REPORT, FolderError, ResultsFolder
from sqnjax.paper._protocols import TableSettings
from sqnjax.paper._tables import TABLES, Cell, PaperTable, select_cells
from sqnjax.paper._views import Results, side_by_side
from sqnjax.storage._files import local_path
from sqnjax.studies._results import Study

__all__ = ["main"]

_QUICK_SIZE, _QUICK_BUDGET = 500, 2500
_OUT, _BENCHMARK_OUT = Path("sqnjax-results"), Path("sqnjax-benchmark")
_LINE_WIDTH = 100
_LARGEST_SIZE = 10_000  # Up to this size, dense BFGS stays within its default memory limit.

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class _Which(enum.StrEnum):
    TABLE1, TABLE2, TABLE3, ALL = "table1", "table2", "table3", "all"


class _SvmProtocol(enum.StrEnum):
    RSG, TEXT = "rsg", "text"


@_app.callback()
def _about() -> None:
    """Stochastic quasi-Newton optimizers for JAX."""


@_app.command("reproduce")
def _reproduce_command(
    table: Annotated[_Which | None, typer.Argument(help="The table to run in full.")] = None,
    n: Annotated[
        list[int] | None,
        typer.Option("--n", min=1, max=_LARGEST_SIZE, help="Only this dimension. Repeatable."),
    ] = None,
    budget: Annotated[
        list[int] | None,
        typer.Option(min=1, max=10**9, help="Only this budget, for Tables 2 and 3. Repeatable."),
    ] = None,
    runs: Annotated[int, typer.Option(min=1, max=10**9, help="Runs in each cell.")] = 20,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds instances and runs.")] = 0,
    svm_protocol: Annotated[
        _SvmProtocol, typer.Option(help="Follow the RSG experiment, or the paper's text.")
    ] = _SvmProtocol.RSG,
    out: Annotated[Path, typer.Option(file_okay=False, help="The results folder.")] = _OUT,
) -> None:
    """Run the tables of Wang, Ma and Liu (2014), and print them beside the published figures.

    With no table named, it runs all three at n = 500 and a budget of 2,500. Finished cells are
    kept, so the same command resumes an interrupted run.
    """
    if budget and table == _Which.TABLE1:
        raise typer.BadParameter("Table 1 has no budgets. Drop --budget, or name table2 or table3.")
    tables = [each for each in TABLES if table in (None, _Which.ALL, each.name)]
    if table is None:
        n, budget = n or [_QUICK_SIZE], budget or [_QUICK_BUDGET]
    cells = select_cells(tables, n or [], budget or [])
    log = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    try:
        out = local_path("--out", out)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    try:
        folder = ResultsFolder.open(out, TableSettings(seed, runs, svm_protocol.value))
        sizes = ", ".join(map(str, sorted({cell.n for cell in cells})))
        saved = sum(cell in folder.results for cell in cells)
        log.print(f"Cells: {len(cells)} at n = {sizes}. Runs in each: {runs}. Saved: {saved}.")
        written = _complete(folder, cells, log)
    except MemoryError as error:
        log.print(f"Error: {str(error).partition(' Lower ')[0]} Lower --runs or --n.")
        raise typer.Exit(1) from None
    except (FolderError, OSError) as error:
        fix = " Pass an --out that you can write to." if isinstance(error, OSError) else ""
        log.print(f"Error: {error}{fix}")
        raise typer.Exit(1) from None
    for each in tables:
        _print_table(each, {cell: folder.results[cell] for cell in cells})
    if written:
        log.print(f"Report with plots: {out / REPORT}")


@_app.command("benchmark")
def _benchmark_command(
    optimizers: Annotated[
        list[str],
        typer.Argument(
            help="Each as file.py:name or module:name. It may be a function of learning_rate or of "
            "steps, a transformation, or a factory with its space.",
            show_default=False,
        ),
    ],
    quick: Annotated[bool, typer.Option("--quick", help="Run only four of the tasks.")] = False,
    task: Annotated[list[str] | None, typer.Option(help="Run only this task. Repeatable.")] = None,
    out: Annotated[
        Path, typer.Option(file_okay=False, help="The folder for the trials and the report.")
    ] = _BENCHMARK_OUT,
    executor: Annotated[
        str | None, typer.Option(help="A function that returns an executor, as file.py:name.")
    ] = None,
    mesh: Annotated[
        str | None, typer.Option(help="A function that returns a mesh, as file.py:name.")
    ] = None,
) -> None:
    """Tune optimizers on ready tasks, and rank them among tuned baselines.

    Finished trials are kept, so the same command resumes an interrupted run.
    """
    with _told_in_plain_words(), compilation_cache():
        newcomers = _named(optimizers)
        workers = {"executor": executor, "mesh": mesh}
        options = {name: _made(load(each)) for name, each in workers.items() if each}
        study = benchmark(newcomers, quick=quick, tasks=task or None, folder=out, **options)
        headings, rows, caption = study._summary()
        typer.echo(
            f"{as_text(headings, rows)}\n\n{_wrapped(caption)}\n\n{_wrapped(study.verdict)}\n"
        )
        typer.echo(f"The report is {study.report(out / 'report')}")


def _named(addresses: list[str]) -> dict[str, Any]:
    """Returns each object by its own name, or by its whole address if another has that name."""
    addresses = list(dict.fromkeys(addresses))
    names = [*(each.rpartition(":")[2] for each in addresses), *BASELINES]
    pairs = zip(addresses, names, strict=False)
    return {name if names.count(name) == 1 else address: load(address) for address, name in pairs}


def _made(given: Any) -> Any:
    return given() if inspect.isroutine(given) or inspect.isclass(given) else given


def _wrapped(text: str) -> str:
    return textwrap.fill(one_line(text), _LINE_WIDTH, break_on_hyphens=False)


@contextlib.contextmanager
def _told_in_plain_words() -> Iterator[None]:
    """Prints a warning or an error as its message, with the user's own line if one raised it."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: typer.echo(f"Warning: {message}", err=True)
            yield
    except KeyboardInterrupt:
        typer.echo("Interrupted. Run the same command to resume.", err=True)
        raise typer.Exit(130) from None
    except Exception as error:
        kind = (
            ""
            if type(error) is LookupError or isinstance(error, ValueError)
            else f"{type(error).__name__}: "
        )
        chain = filter(None, (error, error.__cause__))
        frames = [x for each in chain for x in traceback.extract_tb(each.__traceback__)]
        own = [each for each in frames if is_from_a_loaded_file(each.filename)]
        notes = [x for x in getattr(error, "__notes__", []) if "JAX_TRACEBACK_FILTERING" not in x]
        lines = [f"Error: {kind}{error}", *notes]
        lines += [f"It came from line {x.lineno} of {x.filename}: {x.line}" for x in own[-1:]]
        typer.echo("\n".join(lines), err=True)
        raise typer.Exit(1) from None


@_app.command("report")
def _report_command(
    folder: Annotated[Path, typer.Argument(help="The folder of a study or of a benchmark.")],
    metric: Annotated[
        str | None, typer.Option(help="Judge by this metric, and not the one tuned.")
    ] = None,
    maximize: Annotated[
        bool | None,
        typer.Option("--maximize/--minimize", help="Whether a higher --metric is better."),
    ] = None,
    baseline: Annotated[str | None, typer.Option(help="The optimizer to compare with.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Where to write it.", show_default="FOLDER/report")
    ] = None,
) -> None:
    """Write the report of a study, and print its verdict."""
    try:
        study = Study.load(folder)
        if metric not in (None, study._outcomes.aim.metric) or (metric and maximize is not None):
            study = study.reporting(str(metric), maximize)
        page = study.report(out or folder / "report", baseline)
    except (OSError, ValueError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(1) from None
    typer.echo(f"{study}\n\n{one_line(study.verdict)}\nThe report is {page}")


def _complete(folder: ResultsFolder, cells: list[Cell], log: Console) -> bool:
    """Runs the missing cells. Returns false if none is missing and the folder is read-only."""
    jax.config.update("jax_enable_x64", True)
    finished = all(cell in folder.results for cell in cells)
    try:
        with (
            folder.locked(lambda: log.print(f"Waiting for another command on {folder.path}.")),
            compilation_cache(),
        ):
            _run_with_progress(folder, cells, log)
    except OSError as error:
        if not finished:
            raise
        log.print(f"The CSV files and the report were left as they are: {error}")
        return False
    return True


def _run_with_progress(folder: ResultsFolder, cells: list[Cell], log: Console) -> None:
    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, "{task.description}", console=log, transient=True) as bar:
        task = bar.add_task("", total=len(cells))

        def starting(cell: Cell) -> None:
            done = sum(each in folder.results for each in cells)
            bar.update(task, completed=done, description=cell.name)
            if not log.is_terminal:
                log.print(f"{done + 1}/{len(cells)} {cell.name}")

        def leave(*_: Any) -> None:
            bar.stop()
            log.print("Interrupted. Finished cells are saved: run the same command to resume.")
            os._exit(130)  # A normal exit would wait for the compiled program to finish.

        usual = signal.signal(signal.SIGINT, leave)
        try:
            _reproduce.reproduce(folder, cells, starting)
        finally:
            signal.signal(signal.SIGINT, usual)


def _print_table(table: PaperTable, results: Results) -> None:
    console = Console(markup=False, highlight=False)
    omit = ("seconds", "median") + (("variance", "diverged") if console.width < 100 else ())
    headings, rows = side_by_side(table, results, omit)
    if rows:
        view = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for heading in headings:
            style = "dim" if heading == "paper" else None
            view.add_column(heading, justify="right", style=style, overflow="fold")
        for row in rows:
            view.add_row(*row)
        console.print(table.title, style="bold")
        console.print(view)


def main() -> None:
    """The entry point of the `sqnjax` command."""
    _app(prog_name="sqnjax")
