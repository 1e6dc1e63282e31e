"""Imports run one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import statsmodels_msm

PACKAGE = Path(statsmodels_msm.__file__).parent
LAYERS = [
    "numerics",
    "estimation",
    "specification",
    "data",
    "fitting",
    "prediction",
    "simulation",
    "reporting",
    "storage",
    "datasets",
]


def imported(folder):
    """Yield the modules that a folder imports when it is loaded."""
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_those_before_it(folder):
    own = {parts[1] for parts in imported(folder) if parts[0] == "statsmodels_msm"}
    assert own <= {*LAYERS[: LAYERS.index(folder) + 1], "exceptions", "_messages"}


@pytest.mark.parametrize("folder", ["numerics", "estimation"])
def test_the_core_sees_arrays_only(folder):
    assert not {parts[0] for parts in imported(folder)} & {"pandas", "patsy", "statsmodels"}
    assert not {parts[-1] for parts in imported(folder)} & {"exceptions", "_messages"}


def test_matplotlib_waits_for_the_first_figure():
    code = "import sys, statsmodels_msm; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
