"""Covariances, weights, the bootstrap, tests and comparisons."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm import (
    DataError,
    DataWarning,
    IdentificationWarning,
    PredictionWarning,
    SpecificationError,
    compare,
)
from tests import oracle, studies

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "block"}}


def test_sandwiches_respect_penalties_and_constraints(data):
    data = data.assign(block=data["id"] % 40)
    formulas = {**studies.FORMULAS, "2->3": "0 + pspline(t, k=6)"}
    model = studies.model(
        data, transitions=formulas, shared={"sex": ["1->2", "1->3"]}, constraints="1->2:x = 0.3"
    )
    x = model.fit(smoothing=4).params
    unit = pd.DataFrame(np.eye(len(x)), x.index)
    free = linalg.null_space(
        np.array([unit.loc["1->2:sex"] - unit.loc["1->3:sex"], unit.loc["1->2:x"]])
    )
    root = np.diff(unit.filter(like="pspline", axis=0), 2, axis=0)
    curvature = 4 * root.T @ root - oracle.differences(model.score, x.to_numpy())
    bread = free @ np.linalg.inv(free.T @ curvature @ free) @ free.T
    scores = model.score_obs(x)
    totals = pd.DataFrame(scores).groupby(model.subjects % 40).sum().to_numpy()
    for options, wanted in [
        ({"cov_type": "oim"}, bread),
        ({"cov_type": "robust"}, bread @ scores.T @ scores @ bread),
        (CLUSTER, bread @ totals.T @ totals @ bread),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": data["block"], "use_correction": True}},
            bread @ totals.T @ totals @ bread * 40 / 39,
        ),
    ]:
        assert model.fit(smoothing=4, **options).cov_params().to_numpy() == pytest.approx(
            wanted, rel=1e-4, abs=1e-8
        )


@pytest.mark.parametrize("options", [{}, {"cov_type": "oim"}, {"cov_type": "robust"}, CLUSTER])
def test_whole_weights_equal_repeating_and_removing(data, options):
    data = data.assign(w=data["id"] % 4, block=data["id"] % 35)
    repeated = pd.concat(
        data[data["w"] > copy].assign(id=data["id"] + 1000 * copy) for copy in range(3)
    )
    formulas = {**studies.FORMULAS, "2->3": "pspline(t, k=5)"}
    weighted = studies.model(data, transitions=formulas, weights="w").fit(smoothing=3, **options)
    plain = studies.model(repeated, transitions=formulas).fit(smoothing=3, **options)
    studies.same_fit(weighted, plain)
    assert (weighted.nobs, weighted.bic) == pytest.approx((plain.nobs, plain.bic))
    assert weighted.model.loglikeobs(weighted.params).sum() == pytest.approx(weighted.llf)


def test_clustered_errors_ignore_the_scale_of_survey_weights(data):
    models = [
        studies.model(data.assign(w=scale * (1.5 + data["id"] % 3)), weights="w")
        for scale in (1, 317.3)
    ]
    one, other = (model.fit(cov_type="cluster", cov_kwds={"groups": "id"}) for model in models)
    assert list(one.bse) == pytest.approx(list(other.bse), rel=1e-5)
    with pytest.warns(DataWarning, match="look like a survey's"):
        assert "sampling weights" in str(models[0].fit().summary())


def test_too_few_clusters_for_a_joint_test(fitted):
    with pytest.warns(InvalidTestWarning, match="only 3 clusters"):
        results = fitted.model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert "only 3 clusters" in str(results.summary())
    with pytest.raises(SpecificationError, match="clusters can support"):
        results.wald_test("1->2:x, 1->2:sex, 1->3:sex")


def test_the_bootstrap_agrees_with_the_sandwich(fitted, capsys):
    boot = fitted.bootstrap(150, disp=True)
    assert "150 of 150" in capsys.readouterr().out
    assert (boot.n_failed, boot.params.shape) == (0, (150, 9))
    assert list(boot.bse) == pytest.approx(list(fitted.model.fit(cov_type="robust").bse), rel=0.25)
    assert ((boot.conf_int()[0] < fitted.params) & (fitted.params < boot.conf_int()[1])).all()
    rate = fitted.intensities(1, studies.PROFILE, draws=boot).matrix("mean").loc[2, 1]
    assert rate == pytest.approx(np.exp(boot.params["2->1:Intercept"]).mean())
    with pytest.raises(SpecificationError, match="from this fit"):
        studies.model(transitions=studies.MOVES).fit().survival(0, 1, draws=boot)


def test_the_bootstrap_resamples_whole_subjects():
    pair = studies.histories([(0, 1), (0.5, 1), (1, 2)], [(0, 1), (1, 1), (3, 2)])
    with pytest.warns(InvalidTestWarning, match="only 2 subjects"):
        boot = studies.model(pair, transitions=["1->2"], death=2).fit().bootstrap(30)
    assert set(np.exp(-boot.params.iloc[:, 0]).round(2)) == {1, 2, 3}


def test_the_bootstrap_reports_failures_and_boundaries(fitted):
    hurried = fitted.model.fit(fitted.params, maxiter=3)
    with pytest.warns(ConvergenceWarning, match="refits failed"):
        boot = hurried.bootstrap(40)
    assert 0 < boot.n_failed == 40 - len(boot.params)
    rare = studies.histories([(0, 1), (1, 2)], *[[(0, 1), (1, 1)]] * 9)
    with pytest.warns(IdentificationWarning, match="boundary"):
        assert (
            studies.model(rare, transitions=["1->2"], death=None).fit().bootstrap(20).n_unidentified
        )


def test_tests_by_name(fitted):
    names = ["1->2:sex", "1->3:sex"]
    b, v = fitted.params[names].to_numpy(), fitted.cov_params().loc[names, names].to_numpy()
    one = fitted.t_test("1->2:sex - 1->3:sex = 0.1")
    assert one.tvalue == pytest.approx(
        (b[0] - b[1] - 0.1) / np.sqrt(v[0, 0] + v[1, 1] - 2 * v[0, 1])
    )
    assert "P>|z|" in str(one)
    joint = fitted.wald_test(names)
    assert (joint.statistic, joint.df_denom) == (pytest.approx(b @ np.linalg.solve(v, b)), 2)
    assert fitted.f_test(names).fvalue == pytest.approx(joint.statistic / 2)
    assert fitted.wald_test(names, cov_p=4 * fitted.cov_params()).statistic == pytest.approx(
        joint.statistic / 4
    )
    assert fitted.t_test(np.eye(9)).pvalue == pytest.approx(fitted.pvalues.to_numpy())


def test_fixed_and_shared_parameters_in_tests():
    results = studies.model(shared={"sex": ["1->2", "1->3"]}, constraints="1->2:x = 0.3").fit()
    assert results.bse["1->2:x"] == 0
    assert results.pvalues.isna().to_dict() == {
        name: name == "1->2:x" for name in results.params.index
    }
    assert np.isnan(results.t_test("1->2:x = 0").pvalue)
    once = results.wald_test("1->2:sex, 1->3:sex")
    assert (once.df_denom, once.pvalue) == (1, pytest.approx(results.pvalues["1->2:sex"]))
    for settled in ("1->2:x = 0.3", "1->2:sex = 0, 1->3:sex = 1"):
        with pytest.raises(SpecificationError, match="fixed or contradicted"):
            results.wald_test(settled)


def test_whole_terms(smooth):
    results = studies.model(transitions=studies.MOVES, covariates="site").fit()
    table = results.wald_test_terms(skip_single=True, combine_terms=["site"]).table
    assert list(table["df_constraint"]) == [2, 2, 2, 2, 8]
    wanted = results.wald_test("2->3:site[T.south], 2->3:site[T.west]")
    assert table.loc["2->3:site", "pvalue"] == pytest.approx(wanted.pvalue)
    assert "1->2:pspline(t, k=8)" in str(smooth.wald_test_terms())


def test_a_straight_smooth_is_tested_as_a_slope(smooth, fitted):
    table = smooth.model.fit(smoothing=1e9).wald_test_terms().table
    assert table.loc["1->2:pspline(t, k=8)", "pvalue"] == pytest.approx(
        fitted.pvalues["1->2:gompertz(t)"], rel=1e-3
    )


def test_natural_scales():
    results = studies.model(transitions={**studies.FORMULAS, "1->3": "weibull(t) + sex"}).fit()
    b, ratios, natural = (
        results.params,
        results.hazard_ratios(0.1),
        results.baseline_params()["estimate"],
    )
    assert list(ratios.index) == ["1->2:x", "1->2:sex", "1->3:sex"]
    assert ratios.loc["1->2:x", "upper"] == pytest.approx(
        np.exp(b["1->2:x"] + stats.norm.ppf(0.95) * results.bse["1->2:x"])
    )
    q = results.intensities(2.5, {"x": 0, "sex": 0}, draws=0).matrix()
    assert q.loc[2, 1] == pytest.approx(natural["2->1", "rate"])
    assert q.loc[1, 2] == pytest.approx(
        natural["1->2", "rate"] * np.exp(2.5 * natural["1->2", "slope"])
    )
    shape = natural["1->3", "shape"]
    assert q.loc[1, 3] == pytest.approx(natural["1->3", "rate"] * shape * 2.5 ** (shape - 1))
    rate = results.derive(
        lambda p: np.exp(p["1->3:Intercept"]) / (1 + p["1->3:weibull(t)"]), method="delta"
    )
    assert results.baseline_params().loc[("1->3", "rate"), "se"] == pytest.approx(
        rate.summary_frame()["se"][0]
    )


def test_comparing_fits(fitted, smooth):
    constant = studies.model(transitions=studies.MOVES).fit()
    table = compare({"constant": constant, "Gompertz": fitted, "spline": smooth})
    assert list(table["parameters"]) == [4, 9, 15]
    assert table.loc["constant", "delta_aic"] == pytest.approx(
        constant.aic - min(fitted.aic, smooth.aic)
    )
    assert table.loc["Gompertz", "bic"] == pytest.approx(-2 * fitted.llf + 9 * np.log(400))
    gain = 2 * (fitted.llf - constant.llf)
    assert fitted.compare_lr_test(constant) == pytest.approx((gain, stats.chi2.sf(gain, 5), 5))
    with pytest.raises(SpecificationError, match="not nested"):
        constant.compare_lr_test(fitted)
    assert "1->2:sex" in str(summary_col([constant, fitted, smooth], stars=True))


@pytest.mark.parametrize(
    ("change", "arguments"),
    [
        (lambda d: d.iloc[1:], {}),
        (lambda d: d.assign(t=2 * d["t"]), {}),
        (lambda d: d, {"death": None}),
        (lambda d: d.assign(w=2), {"weights": "w"}),
    ],
)
def test_fits_to_different_rows_are_not_compared(data, fitted, change, arguments):
    other = studies.model(change(data), transitions=studies.MOVES, **arguments).fit()
    with pytest.raises(DataError, match="different rows"):
        compare({"a": fitted, "b": other})
    with pytest.raises(DataError, match="different rows"):
        fitted.compare_lr_test(other)


def test_the_likelihood_of_new_subjects(data, fitted, smooth):
    new = studies.illness(15, seed=9)
    wanted = oracle.loglikeobs(new, oracle.hazards(fitted.params), [3])
    assert fitted.loglike_new(new).to_dict() == pytest.approx(dict(enumerate(wanted, 1)))
    assert smooth.loglike_new(data.query("id == 7"))[7] == pytest.approx(
        smooth.model.loglikeobs(smooth.params)[6]
    )
    with pytest.warns(PredictionWarning, match="extrapolated"):
        smooth.loglike_new(new.assign(t=new["t"] + 20))
