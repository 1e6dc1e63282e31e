"""Imports run one way, and the public names stay as they are."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import statsmodels_msm
from tests import public_names

PACKAGE = Path(statsmodels_msm.__file__).parent
LAYERS = [
    "numerics",
    "optimisation",
    "plots",
    "specification",
    "fitting",
    "effects",
    "data",
    "discretisation",
    "likelihood",
    "starting",
    "diagnosis",
    "prediction",
    "simulation",
    "inference",
    "checks",
    "reporting",
    "storage",
    "datasets",
]


def nodes(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported(folder):
    """Yield every name that a folder imports, inside functions and for typing too."""
    for node in nodes(folder):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would hide where it leads"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ([*alias.name.split("."), ""] for alias in node.names)


def own_imports(folder):
    return {parts[1] for parts in imported(folder) if parts[0] == "statsmodels_msm"}


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_those_before_it(folder):
    common = {"exceptions", "_messages", "_docstrings"}
    assert own_imports(folder) <= {*LAYERS[: LAYERS.index(folder) + 1], *common}


@pytest.mark.parametrize("folder", ["numerics", "optimisation"])
def test_the_core_sees_arrays_only(folder):
    assert not {parts[0] for parts in imported(folder)} & {"pandas", "patsy", "statsmodels"}
    assert not own_imports(folder) & {"exceptions", "_messages"}


@pytest.mark.parametrize("folder", LAYERS)
def test_no_folder_reads_the_private_parts_of_a_model_or_results(folder):
    private = {"_spec", "_fit", "_prepared", "_counts", "_fitted"}
    read = [n for n in nodes(folder) if isinstance(n, ast.Attribute) and n.attr in private]
    assert {ast.unparse(node.value) for node in read} <= {"self"}


@pytest.mark.parametrize("folder", ["optimisation", "fitting"])
def test_a_fit_sees_no_panel(folder):
    assert not own_imports(folder) & {"data", "discretisation", "likelihood"}


def conditions(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.BoolOp):
            yield from node.values


def test_few_files_ask_whether_states_are_hidden_or_a_term_is_random():
    asking = re.compile(
        r"\.(hidden|hides_states|observation(?![\w.])|has_initial|fixed_initial|outcomes|is_random"
        r"|random_terms|variances|ridges)\b|(codes\.errors|graph\.phases|LevelBasis)\b"
    )
    found = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for test in conditions(ast.parse(path.read_text(encoding="utf-8")))
        if asking.search(ast.unparse(test))
    }
    assert found == {
        "specification/design.py",
        "specification/design_layout.py",
        "specification/observation.py",
        "specification/specification.py",
        "effects/parametrisation.py",
        "discretisation/emissions.py",
        "starting/hidden.py",
        "inference/fitted.py",
    }


def test_matplotlib_waits_for_the_first_figure():
    code = "import sys, statsmodels_msm; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_public_names_and_signatures_are_as_pinned():
    """After adding one, run `python -m tests.public_names`. None may go or change its meaning."""
    assert public_names.lines() == public_names.PINNED.read_text().splitlines()
