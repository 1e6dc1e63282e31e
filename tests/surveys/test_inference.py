"""Tests, criteria, the bootstrap and pooling under a survey's design."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, SpecificationError, Survey, compare, pool
from tests.surveys.test_references import CASES, model_of
from tests.validation.survey import MOVES, jackknifed, model, sample

DF = 10
IDLE = [f"{move}:idle" for move in MOVES]


@pytest.fixture(scope="module")
def data():
    return sample(0, strata=DF)


@pytest.fixture(scope="module")
def small(data):
    return model(data).fit()


@pytest.fixture(scope="module")
def large(data):
    return model(data, "female + idle").fit()


def zero(names):
    return [f"{name} = 0" for name in names]


def naive(results):
    return np.linalg.inv(-np.asarray(results.model.hessian(results.params)))


@pytest.mark.parametrize("name", [name for name in CASES if "joint_test" in CASES[name]])
def test_joint_tests_are_those_of_r(name):
    case = CASES[name]
    expect = case["joint_test"]
    full = model_of(case).fit()
    wald = full.wald_test(zero(expect["zero"]))
    assert wald.statistic == pytest.approx(expect["wald"]["F"], rel=2e-3)
    assert wald.pvalue == pytest.approx(expect["wald"]["pvalue"], rel=1e-2)
    held = {**case["model"], "constraints": zero(expect["zero"])}
    statistic, pvalue, df = full.compare_lr_test(model_of({**case, "model": held}).fit())
    assert statistic == pytest.approx(expect["rao_scott"]["ratio_over_mean_effect"], rel=2e-3)
    assert (pvalue, df) == pytest.approx((expect["rao_scott"]["pvalue"], 3), rel=0.02)


def onsets():
    """Follow the well until they fall ill, which is a Poisson regression."""
    rows = sample(0, strata=DF, exact=True)
    was_well = rows["state"].eq(1).groupby(rows["id"]).cummin().groupby(rows["id"]).shift()
    rows = rows[was_well.ne(False)].replace({"state": {3: 1}})
    return rows[rows["id"].duplicated(keep=False)]


def test_aic_and_tests_are_those_of_svyglm():
    """The figures are from tests/references/survey_tests.R."""
    exact = {"transitions": ["1->2"], "death": None, "observation": "exact"}
    large, small = (model(onsets(), terms, **exact).fit() for terms in ("female + idle", "1"))
    deviance = 924.69072  # of the smaller, whose Poisson likelihood has another constant
    assert large.aic + 2 * small.llf == pytest.approx(924.11476 - deviance, abs=1e-4)
    assert large.compare_lr_test(small) == pytest.approx((7.2041126, 0.0717283, 2), rel=1e-4)
    wald = large.wald_test(zero(["1->2:female", "1->2:idle"]))
    assert (wald.statistic, wald.pvalue) == pytest.approx((2.7958636, 0.108525), rel=1e-4)


def test_rao_and_scotts_test_by_hand(small, large):
    block = np.ix_(*[large.params.index.get_indexer(IDLE)] * 2)
    effects = linalg.eigvalsh(large.cov_params().to_numpy()[block], naive(large)[block])
    ratio = 2 * (large.llf - small.llf)
    pvalue = stats.f.sf(ratio / effects.sum(), effects.sum() ** 2 / np.sum(effects**2), DF)
    assert large.compare_lr_test(small) == pytest.approx((ratio / effects.mean(), pvalue, 4), 1e-3)


def test_a_likelihood_ratio_goes_by_what_the_models_mean(data, small, large):
    recoded = model(data.assign(male=1000.0 - 1000 * data["female"]), "male").fit()
    assert large.compare_lr_test(recoded) == pytest.approx(large.compare_lr_test(small), 1e-3)
    tied = model(data, shared={"female": ["1->3", "2->3"]}).fit()
    gap = np.array([0, 0, 0, 0, 0, 1, 0, -1])
    effect = (gap @ small.cov_params() @ gap) / (gap @ naive(small) @ gap)
    assert small.compare_lr_test(tied)[0] == pytest.approx(
        2 * (small.llf - tied.llf) / effect, 1e-3
    )
    recoded.remove_data()
    refusal = pytest.raises(SpecificationError, match="some of this one's terms")
    with pytest.warns(InvalidTestWarning, match="not nested"), refusal:
        large.compare_lr_test(recoded)


def test_aic_counts_design_effects_and_there_is_no_bic(data, small, large):
    count = np.trace(np.linalg.solve(naive(large), large.cov_params()))
    assert large.aic == large.aic_unpenalized == pytest.approx(-2 * large.llf + 2 * count, abs=0.01)
    table = compare({"small": small, "large": large})
    assert table.loc["large", "edf_design"] == pytest.approx(count, rel=1e-3)
    assert "bic" not in table
    assert "BIC" not in str(large.summary())
    with pytest.raises(SpecificationError, match="Use `aic`"):
        _ = large.bic
    for other in ({"survey": None, "weights": None}, {"survey": Survey(strata="stratum")}):
        unlike = model(data, **other).fit()
        with pytest.raises(DataError, match="same `survey`"):
            compare({"small": small, "other": unlike})


def test_many_restrictions_warn_and_too_many_are_refused(large):
    with pytest.warns(InvalidTestWarning, match="adjusted F") as caught:
        found = large.wald_test(zero(IDLE))
    adjusted = stats.f.sf(found.statistic * (DF - 3) / DF, 4, DF - 3)
    assert f"p = {adjusted:.3g}" in str(caught[0].message)
    for tested in (large, pool([large, large])):
        with pytest.raises(SpecificationError, match="10 degrees of freedom"):
            tested.wald_test(np.eye(12)[: DF + 1])


def test_a_smooth_is_tested_by_hotellings_f(data):
    formulas = dict.fromkeys(MOVES, "1") | {"1->2": "pspline(idle)"}
    results = model(data, None, transitions=formulas).fit(smoothing=5.0)
    row = results.wald_test_terms().table.loc["1->2:pspline(idle)"]
    assert row["df_constraint"] > 1
    assert row["df_denom"] == DF - row["df_constraint"] + 1
    tail = stats.f.sf(*row[["statistic", "df_constraint", "df_denom"]].astype(float))
    assert row["pvalue"] == pytest.approx(tail)


def test_the_bootstrap_draws_units_within_strata(data):
    results = model(data, "1").fit()
    refits = results.bootstrap(150)
    assert refits.bse.to_numpy() == pytest.approx(results.bse.to_numpy(), rel=0.15)
    tail = stats.norm.cdf(stats.t.ppf(0.025, DF))
    assert refits.conf_int()[0].to_numpy() == pytest.approx(refits.params.quantile(tail))
    alive = results.survival(0, 5, draws=refits)
    assert alive.summary_frame()["lower"].to_numpy() == pytest.approx(alive.draws.quantile(tail))
    replicated, survey = jackknifed(data)
    with pytest.raises(SpecificationError, match="Replicate weights"):
        model(replicated, "1", survey=survey).fit().bootstrap(5)


def test_pooling_keeps_the_designs_degrees_of_freedom(data, small):
    shuffled = data.assign(female=data["female"].where(data["id"] % 40 > 0, 1 - data["female"]))
    pooled = pool([small, small, model(shuffled).fit()])
    assert (pooled.df < DF).all()
    name = "1->2:female"
    for method, within in (("delta", 1e-6), ("simulation", 0.02)):
        found = pooled.derive(lambda own: own[name], method=method, draws=4000).summary_frame()
        limits = pooled.conf_int().loc[name].to_numpy()
        assert found.loc[0, ["lower", "upper"]].to_numpy() == pytest.approx(limits, abs=within)
    plain = model(data, survey=None, weights=None).fit()
    with pytest.raises(SpecificationError, match="only some have a `survey`"):
        pool([small, plain])


def test_a_simulated_table_keeps_the_design(data):
    replicated, survey = jackknifed(data)
    results = model(replicated, survey=survey).fit()
    again = results.simulate()
    columns = ["weight", "r0", "stratum"]
    firsts = [table.groupby("id")[columns].first() for table in (again, replicated)]
    pd.testing.assert_frame_equal(firsts[0], firsts[1].loc[firsts[0].index])
    assert model(again, survey=survey).fit().df_design == DF
