"""Baselines and hazard ratios hold only what their names say."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_msm import simulate
from tests import studies


def fit(formula, data=None):
    formulas = {**dict.fromkeys(studies.MOVES, "1"), "1->2": formula}
    return studies.model(data, transitions=formulas).fit()


@pytest.mark.parametrize(
    ("formula", "site"),
    [
        ("pspline(x, k=5)", "north"),
        ("bs(x, df=4) + gompertz(t)", "north"),
        ("C(sex):gompertz(t)", "north"),
        ("center(x) * gompertz(t)", "north"),
        ("0 + site + weibull(t)", "north"),
        ("C(site, Sum) + I(x < 1)", "north"),
        ("C(site, Treatment('west')) + t + pspline(t, k=5, by=sex)", "west"),
    ],
)
def test_a_baseline_is_the_hazard_at_covariates_of_zero(formula, site):
    results, times = fit(formula), np.array([2.0, 5.0])
    found = results.baseline_params().loc["1->2", "estimate"]
    shape = found.get("shape", 1)
    hazard = found["rate"] * shape * times ** (shape - 1) * np.exp(found.get("slope", 0) * times)
    rates = results.intensities(times, {"x": 0, "sex": 0, "site": site}, draws=0)
    assert rates.select(from_=1, to=2).summary_frame()["estimate"].to_numpy() == pytest.approx(
        hazard
    )


@pytest.mark.parametrize(
    "formula",
    ["pspline(t, k=5)", "C(sex):np.sqrt(t)", "gompertz(t) + weibull(t)", "piecewise(t, 4)"],
)
def test_other_baselines_have_no_rows(formula):
    assert "1->2" not in fit(formula).baseline_params().index


def test_terms_that_have_no_value_at_zero(data):
    data = data.assign(x=data["x"] + 10)
    logged = fit("np.log(x)", data)
    rate = logged.baseline_params().loc[("1->2", "rate"), "estimate"]
    assert rate == pytest.approx(np.exp(logged.params["1->2:Intercept"]))
    with pytest.warns(ValueWarning, match="no rows for 1->2"):
        assert "1->2" not in fit("bs(x, df=3)", data).baseline_params().index


def test_a_power_of_time_too_steep_for_a_weibull_hazard_is_named():
    data = simulate({"1->2": "weibull(t)"}, [4, -3], visits=[5, 7, 10], n=600, time="t")
    results = studies.model(data, transitions={"1->2": "weibull(t)"}, death=None).fit()
    with pytest.warns(ValueWarning, match="no Weibull shape"):
        found = results.baseline_params().loc["1->2"]
    assert list(found["baseline"]) == ["power", "power"]
    assert found.loc["power", "estimate"] == results.params["1->2:weibull(t)"]
    assert "no Weibull shape" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("formula", "ratios"),
    [
        ("0 + C(sex) + x", ["x"]),
        ("0 + piecewise(t, 4) + sex", ["sex"]),
        ("0 + sex + I(1 - sex)", []),
        ("bs(x, df=4) * sex", ["sex"]),
        ("cr(x, df=3, constraints='center') + C(site, Poly)", []),
        ("0 + pspline(t, k=5) + site:x", ["site[north]:x", "site[south]:x", "site[west]:x"]),
        ("gompertz(t) + site", ["site[T.south]", "site[T.west]"]),
    ],
)
def test_only_ratios_are_hazard_ratios(formula, ratios):
    assert list(fit(formula).hazard_ratios().index) == [f"1->2:{name}" for name in ratios]
