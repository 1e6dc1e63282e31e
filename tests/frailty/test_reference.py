"""Frailty fits against a plain SciPy likelihood, which R's msm and lme4 confirm."""

import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov
from tests import reference


@pytest.mark.skipif(not reference.cases_of("frailty"), reason="MSM_REFERENCE_DIR is not set")
@pytest.mark.parametrize("name", ["retinopathy_frailty", "psor_frailty", "psor_loadings"])
def test_fit(name):
    case = reference.cases_of("frailty")[name]
    data = pd.read_csv(reference.locate() / "data" / case["data"])
    model = MultiStateMarkov.from_formula(case["formula"], data, **case["model"])
    results = reference.holds_with_errors(case, model, 0.002, 0.002)
    for level, moments in case["frailties"].items():
        assert results.frailties.loc[int(level)].to_dict() == pytest.approx(moments, abs=1e-4)
