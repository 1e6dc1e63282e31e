"""Fits with the stay clock on exact times, against R's flexsurv."""

import pytest

from tests import reference

NAMES = ["ebmt3_reset", "ebmt3_reset_entry", "ebmt3_two_scales", "prothr_reset"]
pytestmark = pytest.mark.skipif(not reference.stay_cases(), reason="MSM_REFERENCE_DIR is not set")


@pytest.mark.parametrize("name", NAMES)
def test_fit(name):
    case = reference.case(name)
    expect = case["expect"]
    model = reference.model(name)
    results = model.fit(cov_type="oim")
    assert model.k_free == expect["k_free"]
    assert -2 * results.llf == pytest.approx(expect["minus2ll"], abs=0.005)
    at = case["at"]
    assert -2 * model.loglike(at["params"]) == pytest.approx(at["minus2ll"], abs=1e-3)
    for parameter, value in expect["params"].items():
        error = expect["bse_oim"][parameter]
        assert results.params[parameter] == pytest.approx(value, abs=0.001 * error)
        assert results.bse[parameter] == pytest.approx(error, rel=2e-4)
