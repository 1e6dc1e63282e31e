"""Outside fits on real data: R's msm and nhm, published analyses, and independent NumPy."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import IdentificationWarning, MultiStateMarkov
from tests import reference

pytestmark = pytest.mark.skipif(not reference.locate(), reason="MSM_REFERENCE_DIR is not set")
NAMES = list(reference.cases()) if reference.locate() else []


def require(name):
    if name in reference.NOT_REBUILT and name not in NAMES:
        pytest.skip(f"{name} is not rebuilt from R: {reference.NOT_REBUILT[name]}")


@cache
def fit(name, cov_type="opg"):
    require(name)
    with warnings.catch_warnings():
        if "boundary" in name or name == "cav_piecewise":
            warnings.simplefilter("ignore", IdentificationWarning)
        return reference.model(name).fit(
            cov_type=cov_type, **reference.cases()[name].get("fit", {})
        )


def cases_with(key):
    return [name for name in NAMES if key in expected(name)]


def expected(name):
    return reference.cases()[name]["expect"]


@pytest.mark.parametrize("name", cases_with("minus2ll"))
def test_likelihood(name):
    assert -2 * fit(name).llf == pytest.approx(
        expected(name)["minus2ll"], abs=expected(name).get("tolerance", 0.005)
    )


@pytest.mark.parametrize("name", sorted({*NAMES, *reference.NOT_REBUILT}))
def test_other_figures(name):
    results, expect = fit(name), expected(name)
    assert results.converged
    assert results.model.k_free == expect["k_free"]
    assert -2 * results.llf <= expect.get("minus2ll_at_most", np.inf)
    assert set(expect.get("unidentified", [])) <= set(results.unidentified)
    for key, found in {
        "minus2ll_penalized": -2 * results.llf_penalized,
        "aic": results.aic,
        "edf": results.edf,
    }.items():
        if key in expect:
            assert found == pytest.approx(expect[key], abs=0.01)
    for parameter, value in expect.get("params", {}).items():
        assert results.params[parameter] == pytest.approx(value, abs=0.05 * results.bse[parameter])
    for parameter, value in expect.get("bse", {}).items():
        assert results.bse[parameter] == pytest.approx(value, rel=0.02)


@pytest.mark.parametrize("name", cases_with("bse_oim"))
def test_observed_information(name):
    wanted = expected(name)["bse_oim"]
    assert dict(fit(name, "oim").bse[list(wanted)]) == pytest.approx(wanted, rel=0.02)


def test_rates_at_zero_are_named():
    results = fit("sp_ratings_boundary")
    assert len(results.unidentified) == 18
    assert np.isfinite(results.bse.drop(results.unidentified)).all()


def test_an_infinite_effect_is_named():
    assert fit("cav_sex_boundary").unidentified == ["2->4:sex"]


def test_automatic_smoothing():
    require("idm_splines_lambda_1")
    assert reference.model("idm_splines_lambda_1").fit().aic <= 2917.18


def test_a_grid_of_lambdas():
    results = fit("ageing_spline_grid")
    wanted = reference.cases()["ageing_spline_grid"]["aic_along_grid"]
    assert list(results.smoothing_path["aic"]) == pytest.approx(wanted, abs=0.01)


def test_msms_predictions():
    results, wanted = fit("cav_constant"), reference.cases()["cav_constant"]["predictions"]
    found = {
        "transition_probabilities_0_10": results.predict(0, 10),
        "life_expectancy_0_10": results.life_expectancy(0, 10).matrix()[[1, 2, 3]],
        "sojourn_time": results.sojourn_time().matrix(),
        "next_state": results.next_state().matrix(),
        "first_passage_probability_0_10": results.first_passage(0, 10).matrix(),
        "mean_first_passage_to_4": results.first_passage(to=4, which="time").matrix()[:3],
        "expected_visits_from_1_0_10": results.expected_visits(0, 10).matrix().loc[1],
    }
    for key, values in wanted.items():
        assert np.ravel(found[key]) == pytest.approx(np.ravel(values), rel=1e-3), key


def test_published_predictions():
    results = fit("paq_weibull_continuous")
    shapes, p, years = reference.cases()["paq_weibull_continuous"]["predictions"].values()
    assert list(results.baseline_params()["estimate"].xs("shape", level=1)) == pytest.approx(
        shapes, rel=1e-3
    )
    found = results.predict(70, 80, {"certif": 1, "gender": 1})
    assert [found.loc[1, 1], found.loc[1, 2], found.loc[2, 2]] == pytest.approx(
        list(p.values()), rel=1e-3, abs=5e-5
    )
    found = results.life_expectancy(80, 130, pd.Series({"certif": 1, "gender": 0})).matrix()
    assert [found.loc[1, 1], *found["total"]] == pytest.approx(list(years.values()), rel=1e-3)


def smooth_case(name):
    folder = reference.locate()
    case = json.loads((folder / "reference" / "smooths.json").read_text())[name]
    data = pd.read_csv(folder / "data" / case["data"])
    return case, MultiStateMarkov.from_formula(case["formula"], data, **case["model"]).fit(
        **case["fit"]
    )


def test_random_effects_agree_with_mgcv():
    case, results = smooth_case("retinopathy_random")
    params, bse = (pd.Series(case["expect"][key]) for key in ("params", "bse"))
    assert ((results.params[params.index] - params) / bse).abs().max() < 0.05
    assert list(results.bse[bse.index]) == pytest.approx(list(bse), rel=0.02)
    found = results.variance_components().iloc[0]
    assert list(found) == pytest.approx([case["random"][key] for key in found.index], rel=0.02)


def test_a_tensor_agrees_with_mgcv():
    case, results = smooth_case("rotterdam_tensor")
    wanted = case["log_hazard"]
    rates = results.intensities(0, pd.DataFrame(wanted["at"]), method="delta")
    found = rates.select(from_=1, to=2).summary_frame()
    assert np.abs((np.log(found["estimate"]) - wanted["estimate"]) / wanted["se"]).max() < 0.25
    assert list(found["se"] / found["estimate"]) == pytest.approx(wanted["se"], rel=0.02)
