"""Rubin's rules, against their formulas, statsmodels and R's mitml."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.imputation.bayes_mi import MI, BayesGaussMI
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import MultiStateMarkov, SpecificationError, graphics, pool, simulate
from statsmodels_msm.inference.pooling import Imputed
from tests import studies

KEYWORDS = {"subject": "id", "transitions": studies.FORMULAS, "death": 3}


@cache
def fits(term="x"):
    data, found = studies.illness(), []
    for seed in range(5):
        guess = np.random.default_rng(seed).normal(size=401)[data["id"]]
        table = data.assign(x=data["x"].mask(data["id"] % 2 == 0, guess))
        found.append(studies.model(table, transitions=studies.FORMULAS | {"1->2": term}).fit())
    return found


def test_rubin_s_rules():
    pooled, name = pool(fits()), "1->2:x"
    each, within = (
        [one.params[name] for one in fits()],
        np.mean([one.bse[name] ** 2 for one in fits()]),
    )
    added = 1.2 * np.var(each, ddof=1)
    share, complete = added / (added + within), fits()[0].df_resid
    df = 1 / (share**2 / 4 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    assert (pooled.params[name], pooled.frac_miss_info[name]) == pytest.approx(
        (np.mean(each), share)
    )
    limits = stats.t.interval(0.95, df, np.mean(each), np.sqrt(within + added))
    assert tuple(pooled.conf_int().loc[name]) == pytest.approx(limits)
    assert pooled.hazard_ratios().loc[name, "upper"] == pytest.approx(np.exp(limits[1]))
    assert pooled.t_test(f"{name} = 0").pvalue == pytest.approx(pooled.pvalues[name])
    assert pooled.wald_test(f"{name} = 0").fvalue == pytest.approx(pooled.tvalues[name] ** 2)
    assert f"{share:.2f}" in str(pooled.summary())
    assert len(graphics.plot_hazard_ratios(pooled).axes[0].get_yticks()) == 2
    drawn = graphics.plot_hazards(pooled, studies.PROFILE, time=[2, 3]).axes[0].get_lines()[0]
    assert drawn.get_ydata()[0] == pytest.approx(
        pooled.intensities(2, studies.PROFILE).matrix().loc[1, 2]
    )


def test_equal_fits_pool_to_one():
    one, hypothesis = fits()[0], "1->2:x = 0, 1->3:sex = 0"
    pooled = pool([one] * 3)
    pd.testing.assert_series_equal(pooled.bse, one.bse)
    found = pooled.wald_test(hypothesis)
    assert found.fvalue == pytest.approx(one.wald_test(hypothesis, use_f=True).fvalue)
    assert found.df_denom == pytest.approx(one.df_resid, abs=2)


@pytest.mark.parametrize(("method", "tolerance"), [("delta", 1e-9), ("simulation", 0.04)])
def test_predictions_carry_both_variances(method, tolerance):
    splines, asked = fits("pspline(x, k=5)"), (1, 4, {"x": 1.2, "sex": 0})
    pooled = pool(splines)
    assert not pooled.params.index.str.contains("pspline").any()
    assert "Not pooled" in str(pooled.summary())
    each = pd.concat(
        one.life_expectancy(*asked, method=method).summary_frame().head(1) for one in splines
    )
    found = pooled.life_expectancy(*asked, method=method, draws=5000).summary_frame().iloc[0]
    assert found["estimate"] == pytest.approx(each["estimate"].mean())
    assert 1.2 * each["estimate"].var() > 0.3 * np.mean(each["se"] ** 2)
    assert found["se"] == pytest.approx(
        np.sqrt(np.mean(each["se"] ** 2) + 1.2 * each["estimate"].var()), rel=tolerance
    )
    table = pooled.life_table([2, 3], 9, asked[2], method=method)
    assert (table - pooled.life_table([2, 3], 9, asked[2], method=method)).matrix("se").max(
        axis=None
    ) == 0


def test_what_cannot_be_pooled():
    for given in (fits()[0], fits()[:1], [1, 2]):
        with pytest.raises(SpecificationError, match="two or more"):
            pool(given)
    with pytest.raises(SpecificationError, match="only some have 1->2:sex, 1->2:x"):
        pool([fits()[0], fits("sex")[0]])


def incomplete():
    data = studies.illness(150).drop(columns="site")
    return data.assign(x=data["x"].mask(data["id"] % 5 == 0))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_statsmodels_mice():
    mice = MICE("state ~ t", MultiStateMarkov, MICEData(incomplete()), init_kwds=KEYWORDS)
    theirs, ours = mice.fit(1, 3), pool(mice.results_list)
    np.testing.assert_allclose(theirs.bse, ours.bse)
    np.testing.assert_allclose(theirs.frac_miss_info, ours.frac_miss_info)
    assert "1->2:x" in str(theirs.summary())


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_statsmodels_mi():
    imputer = MI(
        BayesGaussMI(incomplete()),
        MultiStateMarkov,
        lambda table: [table],
        lambda _: KEYWORDS,
        formula="state ~ t",
        burn=2,
        nrep=3,
        skip=1,
    )
    theirs = imputer.fit(results_cb=lambda results: results)
    np.testing.assert_allclose(theirs.params, pool(theirs.results).params)
    assert "1->2:x" in str(theirs.summary())


def test_unlike_fits_are_pointed_out():
    fewer = studies.model(studies.illness(150), transitions=studies.FORMULAS | {"1->2": "x"})
    unlike = [fewer.fit(cov_type="oim"), fits()[0]]
    with pytest.warns(Warning, match="different") as caught:
        pooled = pool(unlike)
    assert len(caught) == 2
    assert "150 to 400" in str(pooled.summary())
    with pytest.raises(AttributeError, match="for a single fit"):
        pooled.decode()


@pytest.mark.parametrize(
    ("name", "one", "other"),
    [
        ("constraints", "1->2:x = 0", "1->2:x = 1"),
        ("constraints", None, "1->2:x = 0"),
        ("grid", 0.5, 0.25),
    ],
)
def test_fits_with_other_arguments_are_pointed_out(name, one, other):
    both = [studies.model(**{name: value}).fit() for value in (one, other)]
    with pytest.warns(InvalidTestWarning, match=f"differ in `{name}`"):
        pool(both)


def test_a_few_long_series_have_ample_degrees_of_freedom():
    data = simulate(["a<->b"], [-1, -1], visits=range(300), n=2)
    one = MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=["a<->b"]
    ).fit()
    np.testing.assert_allclose(
        np.diff(pool([one] * 3).conf_int()), np.diff(one.conf_int()), rtol=0.02
    )


def test_joint_tests_with_few_clusters():
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": studies.illness()["id"] % 15}}
    each = [one.model.fit(**clusters) for one in fits()]
    pooled, names = pool(each), ["1->2:x", "1->3:sex"]
    assert pooled.wald_test(names[0]).pvalue == pytest.approx(pooled.pvalues[names[0]])
    within = np.mean([one.cov_params().loc[names, names] for one in each], axis=0)
    on_14 = Imputed(np.array([one.params[names] for one in each]), within, 14)
    assert pooled.wald_test(names).df_denom == pytest.approx(on_14.joint(np.zeros(2))[2])


@pytest.mark.parametrize(
    ("m", "k", "spread", "complete", "by_mitml"),
    [
        (5, 2, 0.5, 14, (0.45027995, 9.8279001, 10.244297)),
        (5, 3, 1, 30, (0.28303071, 14.200870, 10.773648)),
        (20, 4, 1, 100, (0.23251205, 82.599606, 55.551478)),
        (3, 3, 0.3, 400, (0.44927557, 277.71034, 377.28217)),
        (10, 2, 2, 1e6, (0.24829785, 33.658557, 24.172450)),
    ],
)
def test_f_and_degrees_of_freedom_are_those_of_r(m, k, spread, complete, by_mitml):
    """F, Reiter's df and Barnard and Rubin's, from tests/references/pooling.R."""
    estimates = 1 + spread * np.sin(np.outer(range(1, m + 1), range(1, k + 1)))
    imputed = Imputed(estimates, np.eye(k) + 0.5, complete)
    statistic, _, df = imputed.joint(np.zeros(k))
    assert (statistic, df, imputed.df[0]) == pytest.approx(by_mitml)
