"""Lists the benchmarks, or runs them. Each rewrites its tables in the manual."""

import argparse
import ast
import itertools
import os
import subprocess
import sys
from pathlib import Path

from experiments.harness import records

BENCHMARKS = sorted(Path(__file__).parent.glob("benchmarks/*/[!_]*.py"))


def summary(file: Path) -> str:
    return (ast.get_docstring(ast.parse(file.read_text("utf-8"))) or "").splitlines()[0]


def show() -> None:
    for group, files in itertools.groupby(BENCHMARKS, lambda file: file.parent):
        print(f"{group.name}: {summary(group / '__init__.py')}")
        for file in files:
            print(f"  {file.stem:18}{summary(file)}")


def run(file: Path, arguments: list[str], afresh: str) -> bool:
    """In its own process, since each sets JAX's precision and times its own first call."""
    command = [sys.executable, "-m", f"experiments.benchmarks.{file.parent.name}.{file.stem}"]
    environment = os.environ | {records.AFRESH: afresh}
    return not subprocess.run([*command, *arguments], cwd=records.ROOT, env=environment).returncode


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("name", nargs="?", help="a benchmark, a group, or all")
    parser.add_argument("arguments", nargs="*", help="for the benchmark")
    parser.add_argument(
        "--afresh", choices=["ours", "all"], help="measure again what another revision measured"
    )
    parser.add_argument("--manual", action="store_true", help="only rewrite the manual's tables")
    given = parser.parse_args()
    if given.manual:
        from experiments.harness.publishing import write_manual  # slow to import

        return write_manual()
    if given.name is None:
        return show()
    chosen = [file for file in BENCHMARKS if given.name in ("all", file.parent.name, file.stem)]
    if not chosen:
        parser.error(f"nothing is named {given.name}. With no arguments, this lists the names.")
    if failed := [f.stem for f in chosen if not run(f, given.arguments, given.afresh or "")]:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
