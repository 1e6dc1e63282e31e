"""A frailty's standard deviation, which may be zero, against a likelihood written out in full."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import MultiStateMarkov, SpecificationError, pool, simulate

LOADING = "1->2:frailty(family)"
Z = np.linspace(-8, 8, 161)


def families(sd, seed, count=60):
    """Return families of four, each seen once more after a unit of time."""
    rng = np.random.default_rng(seed)
    rates = np.exp(-0.5 + sd * rng.normal(size=count)).repeat(4)
    ids = np.arange(4 * count)
    first = pd.DataFrame({"id": ids, "family": ids // 4, "time": 10, "state": 1})
    moved = rng.exponential(1 / rates) < 1
    return pd.concat([first, first.assign(time=11, state=1 + moved)]).sort_values(["id", "time"])


def fit(data, term="frailty(family)", weights=None, **options):
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions={"1->2": term}, weights=weights
    ).fit(**options)


def profile(data, sd):
    moved = (data["state"] == 2).groupby(data["family"]).sum().to_numpy()[:, None]

    def deviance(intercept):
        rate = np.exp(intercept + sd * Z)
        logs = moved * np.log(-np.expm1(-rate)) - (4 - moved) * rate
        return -2 * special.logsumexp(logs + special.log_softmax(-Z * Z / 2), axis=1).sum()

    return optimize.minimize_scalar(deviance, (-1, 0)).fun


@pytest.mark.parametrize(("sd", "seed"), [(1.0, 0), (0.4, 0), (0.0, 2)])
def test_the_interval_and_the_test_are_those_of_the_profile_likelihood(sd, seed):
    data = families(sd, seed)
    results = fit(data)
    found, lower, upper = results.variance_components().loc[LOADING]
    gain = profile(data, 0) - profile(data, found)
    reach = stats.chi2.ppf(0.95, 1)
    assert (lower == 0) == (gain < reach)
    for limit in filter(None, (lower, upper)):
        assert_allclose(profile(data, limit) - profile(data, found), reach, atol=0.12)
    statistic, pvalue, df = results.compare_lr_test(fit(data, "1"))
    assert_allclose([statistic, df], [gain, 1], atol=0.005)
    assert_allclose(pvalue, stats.chi2.sf(gain, 1) / 2 if gain > 0.01 else 1, rtol=0.01)
    results.remove_data()
    again = pickle.loads(pickle.dumps(results))
    assert_allclose(again.variance_components(), [[found, lower, upper]])


def test_clusters_of_copies_leave_the_interval_as_it_was():
    data = families(0.6, 1).assign(cluster=lambda rows: rows["family"])
    copy = data.assign(id=data["id"] + 1000, family=data["family"] + 1000)
    doubled = fit(pd.concat([data, copy]), cov_type="cluster", cov_kwds={"groups": "cluster"})
    assert_allclose(doubled.variance_components(), fit(data).variance_components(), atol=0.02)


def test_no_frailty_has_no_wald_test():
    results = fit(families(1.0, 0))
    assert np.isnan(results.pvalues[LOADING])
    assert np.isnan(results.wald_test_terms().table.loc[LOADING, "pvalue"])
    with pytest.warns(InvalidTestWarning, match="compare_lr_test"):
        results.wald_test(f"{LOADING} = 0")
    results.t_test(f"{LOADING} = 1")
    assert "standard normal at each subject's first row" in " ".join(str(results.summary()).split())


def test_another_grouping_is_not_nested():
    data = families(1.0, 0).assign(x=lambda rows: rows["id"] % 2, pair=lambda rows: rows["id"] // 2)
    with pytest.raises(SpecificationError, match="does not allow its frailty"):
        fit(data, "x + frailty(family)").compare_lr_test(fit(data, "frailty(pair)"))
    statistic, pvalue, _ = fit(data, "x + frailty(family)").compare_lr_test(fit(data))
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1))


def test_several_loadings_get_a_bound_and_are_pooled_with_one_sign():
    moves = {"1->2": "frailty(id)", "2->1": "frailty(id)"}

    def fitted(second, transitions=moves):
        names = [f"{move}:{term}" for move in moves for term in ("Intercept", "frailty(id)")]
        params = dict(zip(names, [-1, 0.3, -1, second], strict=True))
        data = simulate(moves, params, visits=[0, 8], n=150, observation="exact")
        return MultiStateMarkov.from_formula(
            "state ~ time", data, subject="id", transitions=transitions, observation="exact"
        ).fit(params if transitions is moves else None)

    results = fitted(1)
    with pytest.warns(InvalidTestWarning, match="upper bound"):
        statistic, pvalue, df = results.compare_lr_test(fitted(1, list(moves)))
    assert df == 2
    assert_allclose(pvalue, stats.chi2.sf(statistic, [2, 3]).mean())
    opposed = fitted(-1)
    sizes = [abs(one.params["2->1:frailty(id)"]) for one in (results, opposed)]
    assert_allclose(pool([results, opposed]).params["2->1:frailty(id)"], np.mean(sizes))
