"""Fits with the stay clock against R's flexsurv on exact times, and SciPy on panel data."""

import pandas as pd
import pytest

from tests import reference

NAMES = ["ebmt3_reset", "ebmt3_reset_entry", "ebmt3_two_scales", "prothr_reset"]
ON_PANELS = ["idm_cav_reset", "paq1000_reset"]
pytestmark = pytest.mark.skipif(not reference.stay_cases(), reason="MSM_REFERENCE_DIR is not set")


@pytest.mark.parametrize("name", NAMES + ON_PANELS)
def test_fit(name):
    reference.holds_with_errors(reference.case(name), reference.model(name), 0.001, 2e-4)


@pytest.mark.parametrize("name", ON_PANELS)
def test_the_integral_over_the_entry(name):
    case = reference.case(name)
    for at in filter(None, [case["at"], case.get("also_at")]):
        found = -2 * reference.model(name).loglike(at["params"])
        assert found == pytest.approx(at["minus2ll"], abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_predictions(name):
    case = reference.case(name)
    results = reference.model(name).fit()
    at = pd.DataFrame([case["at"]["params"]])
    for one in case["predictions"]:
        found = getattr(results, one["call"])(**one["args"], draws=at).matrix().loc[one["from"]]
        assert list(found)[: len(one["value"])] == pytest.approx(one["value"], abs=1e-6)
