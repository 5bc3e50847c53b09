import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import sqnjax

ROOT = Path(sqnjax.__file__).parent
LAYERS = [
    *("core", "runtime", "storage", "display", "data", "curvature", "steps", "transforms"),
    *("runs", "problems", "studies", "tasks", "benchmarking"),
    *("fitting.objective", "fitting.engine", "fitting.methods"),
    *(
        "fitting.methods.on_data",
        "fitting.methods.on_draws",
        "fitting.inference",
        "fitting",
        "theory",
        "paper",
        "cli",
    ),
]


def test_importing_changes_no_setting_and_loads_no_plotting_or_terminal_library():
    script = """
import sys, jax
before = dict(jax.config.values)
import sqnjax
loaded = {"matplotlib", "typer", "rich"} & set(sys.modules)
print(before.items() <= jax.config.values.items(), loaded)
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "True set()"
    )


def rank(name):
    """Of the innermost layer that holds a module or a name."""
    around = [layer for layer in LAYERS if f"{name}.".startswith(f"sqnjax.{layer}.")]
    return LAYERS.index(max(around, key=len)) if around else None


def test_imports_point_one_way():
    for file in set(ROOT.rglob("*.py")) - {
        ROOT / f"{x}.py" for x in ("__init__", "__main__", "_moved")
    }:
        own = rank(".".join(file.relative_to(ROOT.parent).with_suffix("").parts))
        assert own is not None, file
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                for name in node.names:
                    assert (rank(f"{node.module}.{name.name}") or 0) <= own, (file, name.name)


def test_no_modules_import_each_other_even_for_types():
    files = {
        ".".join(x.relative_to(ROOT.parent).with_suffix("").parts): x for x in ROOT.rglob("*.py")
    }

    def imported(file):
        """Its own package's `__init__` runs first in any case, so only modules count."""
        nodes = [
            x for x in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(x, ast.ImportFrom)
        ]
        names = {
            name
            for x in nodes
            for each in x.names
            for name in (x.module, f"{x.module}.{each.name}")
        }
        return names & files.keys()

    order = graphlib.TopologicalSorter({name: imported(file) for name, file in files.items()})
    assert len(list(order.static_order())) == len(files)
