"""Replicate weights, against fits from scratch."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_msm import DataError, IdentificationWarning, Survey
from tests import studies
from tests.surveys import samples


def test_the_variance_is_that_of_refits():
    data = samples.table(200).eval("stratum = stratum % 3").eval("inside = x < 1.5")
    data["w"] *= 1 + (data["t"] > 4) * (data["id"] % 2)
    data, survey = samples.with_jackknife(data)
    model = samples.model(data, replace(survey, subset="inside"))
    results = model.fit()
    inside = data[data["inside"]]
    refits = [samples.model(inside, Survey(), weights=own).fit() for own in survey.replicates]
    steps = np.array([own.params - results.params for own in refits])
    assert_allclose(results.bse, np.sqrt(survey.scale @ steps**2), 5e-4)
    assert results.df_design == len(refits) - 3
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(model.fit(executor=pool).bse, results.bse, 1e-10)
    assert_allclose(model.fit(results.params, maxiter=0).bse, results.bse, 1e-4)


def test_a_jackknife_chooses_the_lambda_that_its_strata_would():
    data, survey = samples.with_jackknife(samples.table())
    smooth = {"transitions": samples.PLAIN | {"1->2": "pspline(x, k=5)"}}
    replicated, linearised = (
        samples.model(data, own, **smooth).fit(smoothing="reml") for own in (survey, samples.DESIGN)
    )
    assert_allclose(replicated.smoothing, linearised.smoothing, 1e-4)
    assert_allclose(replicated.bse, linearised.bse, 0.05)


def test_a_replicate_that_loses_a_transition_is_reported_and_kept():
    data = samples.table()
    rare = (data["state"] == 3) & data["stratum"].eq(2) & data["unit"].eq(1)
    data, survey = samples.with_jackknife(data.assign(state=data["state"].mask(rare, 4)))
    model = samples.model(data, survey, transitions=[*studies.MOVES, "2->4"], death=[3, 4])
    with pytest.warns(IdentificationWarning, match=r"1 replicate \('r2_1'\).*identify 2->4:Int"):
        results = model.fit()
    assert results.bse["2->4:Intercept"] > 5
    assert results.bse.drop("2->4:Intercept").max() < 1
    assert "r2_1" in str(results.summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(w=100 * d["w"]), "must be full weights"),
        (lambda d: d.assign(r0_0=-d["r0_0"]), "zero or more"),
        (lambda d: d.assign(r0_0=d["r0_0"].mask(d["id"] == 3)), "needs one in each"),
        (lambda d: d.assign(w=d["w"].mask(d["id"] == 3, 0)), "no weight can have none"),
        (lambda d: d.assign(r0_0=d["r0_0"] + d["t"]), "where the state is known"),
    ],
)
def test_bad_replicates_are_refused(change, message):
    data, survey = samples.with_jackknife(studies.hidden(samples.table(100)))
    with pytest.raises(DataError, match=message):
        samples.model(change(data), survey, censored=99).fit()


def test_a_frailty_lies_within_units_and_has_one_weight():
    data = samples.table(200).eval("w = 1 + stratum").eval("home = 10 * stratum + unit")
    data, survey = samples.with_jackknife(data.eval("pair = 1000 * home + id // 50"))
    frail = {"transitions": samples.PLAIN | {"1->2": "x + frailty(pair)"}}
    frail["constraints"] = "1->2:frailty(pair) = 0.7"
    names = list(survey.replicates[:2])
    results = samples.model(data, Survey(replicates=names, scale=1), **frail).fit()
    refits = [samples.model(data, None, weights=name, **frail) for name in names]
    steps = [
        own.fit(results.params, cov_type="cluster", cov_kwds={"groups": "pair"}).params
        - results.params
        for own in refits
    ]
    assert_allclose(results.bse, np.linalg.norm(steps, axis=0), 5e-3, 1e-4)
    for own in (survey, samples.DESIGN):
        with pytest.raises(DataError, match=r"one weight|one unit"):
            samples.model(data.eval("pair = stratum"), own, **frail).fit()
    with pytest.raises(DataError, match="does not split"):
        samples.model(data.eval("w = t"), **frail)
