"""`python -m experiments accelerator` works from a copy of the files, with nothing installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOT_INSTALLED = """
import importlib.metadata as metadata
found = metadata.Distribution.from_name
metadata.Distribution.from_name = lambda name: found("absent" if name == "sqnjax" else name)
"""


@pytest.mark.slow
def test_it_runs_small_on_the_cpu(tmp_path):
    for name in "sqnjax", "experiments":
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("results"))
    (tmp_path / "sitecustomize.py").write_text(NOT_INSTALLED)
    command = [sys.executable, "-m", "experiments", "accelerator", "small"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    lines = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).splitlines()
    assert [line.endswith("| ok") for line in lines].count(True) == 8
    assert [line.endswith("×") for line in lines].count(True) == 3
    assert not (tmp_path / "experiments/results").exists()
