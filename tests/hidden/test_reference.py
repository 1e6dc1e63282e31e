"""R msm's fits of hidden states and phases, on real data."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import IdentificationWarning, MultiStateMarkov
from tests import reference

pytestmark = pytest.mark.skipif(not reference.locate(), reason="MSM_REFERENCE_DIR is not set")
CASES = reference.hidden_cases() if reference.locate() else {}


@cache
def fit(name):
    with warnings.catch_warnings():
        if "boundary" in CASES[name]["expect"]:
            warnings.simplefilter("ignore", IdentificationWarning)
        return reference.model(name).fit(cov_type="oim")


@pytest.mark.parametrize("name", CASES)
def test_likelihood_at_given_parameters(name):
    model, at = reference.model(name), CASES[name]["at"]
    assert -2 * model.loglike(at["params"]) == pytest.approx(at["minus2ll"], abs=1e-6)
    assert model.k_free == CASES[name]["expect"]["k_free"]


@pytest.mark.parametrize("name", [name for name in CASES if "params" in CASES[name]["expect"]])
@pytest.mark.many_fits
def test_default_fits(name):
    results, expect = fit(name), CASES[name]["expect"]
    errors = pd.Series(expect["bse_oim"])
    assert -2 * results.llf == pytest.approx(expect["minus2ll"], abs=1e-3)
    assert ((results.params - pd.Series(expect["params"])) / errors).abs().max() < 0.005
    np.testing.assert_allclose(results.bse[errors.index], errors, rtol=1e-3)
    assert results.unidentified == expect.get("boundary", [])


@pytest.mark.parametrize("name", [name for name in CASES if "decoding" in CASES[name]])
def test_decodings(name):
    case, decoded = CASES[name], fit(name).decode()
    ids = pd.read_csv(reference.locate() / "data" / case["data"])[case["model"]["subject"]]
    for subject, wanted in case["decoding"].items():
        own = decoded[ids == int(subject)]
        assert own["viterbi"].tolist() == wanted["viterbi"]
        np.testing.assert_allclose(own.iloc[:, 1:], wanted["smoothed"], atol=2e-4)


def test_predictions_with_phases():
    results, wanted = fit("psor_phases"), CASES["psor_phases"]["predictions"]
    assert results.sojourn_time().matrix().loc[1, "exit"] == pytest.approx(
        wanted["mean_stay_in_1"], rel=1e-3
    )
    found = results.stay_survival(0, [1, 2, 5, 10]).select(from_=1).matrix()["stay"]
    np.testing.assert_allclose(found, wanted["still_in_1_after_1_2_5_10"], atol=1e-4)


def test_aalen_johansen():
    folder = reference.locate()
    wanted = json.loads((folder / "reference" / "smooths.json").read_text())["ebmt3_occupancy"]
    arguments = {"subject": "id", "transitions": ["1->2", "1->3", "2->3"], "observation": "exact"}
    model = MultiStateMarkov.from_formula(
        "state ~ time", pd.read_csv(folder / "data" / wanted["data"]), **arguments
    )
    table = model.fit().check_occupancy(times=wanted["time"]).summary_frame()
    np.testing.assert_allclose(table["aalen_johansen"], np.ravel(wanted["estimate"]), atol=6e-5)
    np.testing.assert_allclose(table["se"], np.ravel(wanted["se"]), atol=1e-4)
