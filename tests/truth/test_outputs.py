"""Every output is true, under every pair of options."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

from tests.truth import options, outputs, predictions
from tests.truth.options import Case
from tests.truth.quantities import Request
from tests.truth.studies import Study

TESTS = Path(__file__).parents[1]
CASES = options.covering_cases(seed=1)
CASES += [
    Case(hazards="smooth", background=True, phases=True, random="shared", average=True, origin=60),
    Case(dated=True, prompted=True, hazards="abrupt", counts=True, random="shared", average=True),
    Case(dated=True, prompted=True, hazards="smooth", hidden="misrecorded", phases=True, seed=1),
]


@pytest.mark.many_fits
@pytest.mark.parametrize("case", CASES, ids=options.label)
def test_every_output(case):
    """Errors are slow to difference, so the cases take a prediction each, in turn."""
    ask = outputs.ASKS[CASES.index(case) % len(outputs.ASKS)]
    faults = outputs.faults(case, errors_of=[ask])
    assert not faults, "\n\n".join(f"{name}: {fault}" for name, fault in faults.items())


def test_the_cases_hold_every_pair():
    assert set().union(*map(options.pairs_in, CASES)) == options.every_pair()
    assert len(CASES) >= len(outputs.ASKS)


def test_every_public_output_is_in_the_table():
    pinned = (TESTS / "public_names.txt").read_text()
    public = set(re.findall(r"^MultiStateMarkovResults\.(\w+)", pinned, re.MULTILINE))
    named = " ".join([*outputs.ELSEWHERE.values(), outputs.NO_TRUTH]).split()
    assert public == {*outputs.PREDICTIONS, *outputs.OTHERS, *named}


@pytest.mark.parametrize("test", outputs.ELSEWHERE)
def test_the_table_names_tests_that_exist_and_use_the_output(test):
    path, name = test.split("::")
    module = ast.parse((TESTS / path).read_text(encoding="utf-8"))
    (function,) = (node for node in module.body if getattr(node, "name", None) == name)
    used = {node.attr for node in ast.walk(function) if isinstance(node, ast.Attribute)}
    assert set(outputs.ELSEWHERE[test].split()) <= used


def test_other_names():
    request = Request(Study(Case(hazards="smooth")))
    results = request.study.results
    wanted = request.truth.transition_probabilities()
    given = (request.start, request.end, request.exog)
    found = results.get_prediction(*given, draws=0)
    predictions.agree(request, found, "estimate", wanted.values[0], wanted, atol=1e-5)
    north = results.predict(*given).loc["north"].loc[wanted.rows, wanted.columns]
    np.testing.assert_allclose(north, wanted.values[0, 0], atol=1e-5)

    np.testing.assert_allclose(results.cov_params_default, results.cov_params())
    name = "well->ill:z"
    ratio = results.derive(lambda params: np.exp(params[name]), method="delta").summary_frame()
    true = np.exp(results.params[name]) * np.array([1, results.bse[name]])
    np.testing.assert_allclose(ratio.loc[0, ["estimate", "se"]].astype(float), true, rtol=1e-5)
