"""Frailty fits against a plain SciPy likelihood, which R's msm and lme4 confirm."""

import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov
from tests import reference


@pytest.mark.skipif(not reference.cases_of("frailty"), reason="MSM_REFERENCE_DIR is not set")
@pytest.mark.parametrize("name", ["retinopathy_frailty", "psor_frailty", "psor_loadings"])
def test_fit(name):
    case = reference.cases_of("frailty")[name]
    expect = case["expect"]
    data = pd.read_csv(reference.locate() / "data" / case["data"])
    model = MultiStateMarkov.from_formula(case["formula"], data, **case["model"])
    results = model.fit(cov_type="oim")
    assert model.k_free == expect["k_free"]
    assert -2 * results.llf == pytest.approx(expect["minus2ll"], abs=0.005)
    at = case["at"]
    assert -2 * model.loglike(at["params"]) == pytest.approx(at["minus2ll"], abs=1e-3)
    for parameter, value in expect["params"].items():
        error = expect["bse_oim"][parameter]
        assert results.params[parameter] == pytest.approx(value, abs=0.002 * error)
        assert results.bse[parameter] == pytest.approx(error, rel=0.002)
    for level, moments in case["frailties"].items():
        assert results.frailties.loc[int(level)].to_dict() == pytest.approx(moments, abs=1e-4)
